# The simulated lab of `prb-net sim`. As in a real lab, `fit` finds the mount and the mocap's frame.
/**:
  ros__parameters:
    robot.topic: joint_states
    robot.gripper: none
    tip.topic: tip_pose
    plan_topics: [display_planned_path, panda_arm_controller/joint_trajectory, prb_net/plan/announced]
