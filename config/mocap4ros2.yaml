# MOCAP4ROS2 for Vicon, OptiTrack or Qualisys. Its lifecycle node must be activated.
# For a single marker, use /markers with tip.name (Vicon) or tip.index (Qualisys).
/**:
  ros__parameters:
    tip.topic: /rigid_bodies
    tip.name: "1"  # OptiTrack: streaming id; Qualisys: index; Vicon: <subject>.<segment>
    mocap.up_axis: z  # y if Motive streams y-up
