# vrpn_mocap. Set its update_freq to at least the camera rate, to keep bursts short.
/**:
  ros__parameters:
    tip.topic: /vrpn_mocap/rod_tip/pose
    mocap.up_axis: "y"  # as the server streams it; z for Vicon and Qualisys
