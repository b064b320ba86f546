# Any driver, through the arm's joints. Plain joint_states is only 30 Hz and stamped anew.
/**:
  ros__parameters:
    robot.topic: franka/joint_states
    robot.joint_prefix: ""  # with two arms, for example left_panda_
