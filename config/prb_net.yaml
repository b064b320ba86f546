# Every parameter of the predictor and the recorder, at its default. Copy what you change.
/**:
  ros__parameters:
    # ---- Both nodes ----
    # Robot state topic; its type is discovered.
    robot.topic: "robot_state"
    # What the mount and Cartesian plans refer to. pose_topic: whatever such a topic carries.
    robot.frame: "flange"  # flange or end_effector or pose_topic
    # Text before 'joint1', such as 'left_panda_'. Needed only with several arms.
    robot.joint_prefix: ""
    # The arm, for its kinematics and limits. Empty: as its joints' names say.
    robot.arm: ""  # fr3 or fr3_5_9 or panda, or empty
    # The URDF file of an arm other than a Franka. Empty: the robot_description topic's.
    robot.description: ""
    # The URDF's link that the arm ends in. Empty: tool0, or its only end.
    robot.flange: ""
    # What the efforts in the joint states are. Motor currents are not used.
    robot.effort: torque  # torque or current
    # For collisions. auto: a Franka Hand if tool.* is that, and else there may be one.
    robot.gripper: auto  # auto or hand or none
    # A joint_limits.yaml of MoveIt, which written motions keep as well as the arm's.
    robot.limits: ""
    # The p gains of a controller that commands torque, in N m/rad. All 0: not known.
    robot.stiffness: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    # That controller's d gains, in N m s/rad.
    robot.damping: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    # Its torque per commanded speed, in N m s/rad, added to the PD law. All 0: none.
    robot.feedforward: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    # In kg, with anything on its tip. It loads an arm whose gains are known. 0: not known.
    rod.mass: 0.0  # 0 to 3
    # Whether the robot has been told of the rod as a load, and so carries its weight.
    rod.compensated: false
    # In metres, for the clearance. 0: the model's, which is at most 0.02 from fit.
    rod.diameter: 0.0  # 0 to 0.5
    # A .scene file of MoveIt, to stay clear of while no move_group runs.
    scene.file: ""
    # The height of a floor in the robot's base frame, in metres. -10: none.
    scene.floor: -10.0  # -10 to 3
    # The origin of scene.file's frame in the robot's base.
    scene.translation: [0.0, 0.0, 0.0]
    # That frame's axes in the robot's base.
    scene.rotation: [0.0, 0.0, 0.0, 1.0]
    # none runs without motion capture, in open loop.
    tip.source: "marker"  # marker or none
    # Tip marker topic; its type is discovered.
    tip.topic: "tip_pose"
    # The marker, rigid body or TF child frame, on topics that carry several.
    tip.name: ""
    # The marker's index, if it has no name; -1 for none.
    tip.index: -1
    # Seconds by which tip stamps are later than the measurement.
    tip.delay: 0.0  # -0.5 to 0.5
    # Tip stamps up to this many seconds old are late; older ones are on another clock.
    tip.max_latency: 0.15  # 0 to 0.8
    # For takes: the topic of a marker near the middle. Empty: tip.topic.
    middle.topic: ""
    # That marker's name, as tip.name.
    middle.name: ""
    # That marker's index, as tip.index.
    middle.index: -1
    # Where the rod leaves its clamp, in the frame that robot.topic reports.
    mount.translation: [0.0, 0.0, 0.0]
    # The clamp's orientation in that frame. The rod lies along its +x.
    mount.rotation: [0.0, 0.0, 0.0, 1.0]
    # In place of mount.rotation: from the clamp to any point along the rod.
    mount.direction: [0.0, 0.0, 0.0]
    # The mocap's up axis. y is turned to z before the transform.
    mocap.up_axis: "z"  # z or y
    # Of a mocap type that does not fix its own.
    mocap.unit: "m"  # m or mm
    # While the next two are at their defaults, take them from /tf_static.
    mocap.use_tf: true
    # The mocap origin in the robot's base.
    mocap.translation: [0.0, 0.0, 0.0]
    # The mocap axes in the robot's base.
    mocap.rotation: [0.0, 0.0, 0.0, 1.0]
    # Where plans are published; their types are discovered. Empty names are ignored.
    plan_topics: ["prb_net/plan/cartesian", "prb_net/plan/joints", "prb_net/plan/announced", "display_planned_path"]

    # ---- Predictor ----
    # A shipped model's name, a path, or auto.
    model: "foam_cylinder"
    # Seconds to predict.
    horizon: 1.0  # 0.004 to 60
    # Forecasts per second, at most one per robot sample.
    rate: 250.0  # 0.1 to 1000
    # Seconds ahead of the pose on ~/tip, at most the horizon.
    lookahead: 1.0  # 0 to 60
    # How the base goes on where there is no plan.
    continuation: "auto"  # auto or swing or coast or brake
    # Marker updates per second.
    display_rate: 20.0  # 1 to 100
    # The robot's base frame. Empty: as robot.topic says, or else panda_link0.
    frame_id: ""
    # Seconds without a robot sample after which forecasts stop.
    robot.timeout: 0.2  # 0.02 to 0.5
    # Of the base filter, in Hz. Lower is smoother.
    robot.bandwidth: 24.0  # 2 to 100
    # Of the tip filter, in Hz. Lower is smoother.
    tip.bandwidth: 9.0  # 2 to 100
    # For joint plans with a pose topic: the reported frame in the flange.
    tool.translation: [0.0, 0.0, 0.0]
    # The reported frame's axes in the flange.
    tool.rotation: [0.0, 0.0, 0.0, 1.0]
    # Also publish the rod's base and tip as TF frames.
    publish_tf: false
    # The share of the arm's limits that a retimed plan may use.
    retime.limit_scale: 1.0  # 0.01 to 1

    # ---- Recorder ----
    # Each take is a new bag folder inside this one.
    directory: "."
    # Start a take at once.
    autostart: false
    # Convert each finished take to a dataset file.
    convert: true
    # Other topics to record. Empty names are ignored.
    extra_topics: [""]
