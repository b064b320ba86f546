# A tag on the rod's tip, seen by a fixed camera through apriltag_ros. See docs/camera.md.
/**:
  ros__parameters:
    tip.topic: /tf
    tip.name: "tag36h11:0"  # tag<family>:<id>, or its name in the driver's tag.frames
    tip.max_latency: 0.6  # a tag has its image's stamp, and comes after the detection
    mocap.up_axis: z  # keeps the optical frame's axes; `fit` finds how the camera is turned
