# The MoveIt launch files of multipanda_ros2 and LCAS franka_arm_ros2, which start no Franka state
# broadcaster. Plans come from MoveIt, and from anything that writes to the controller's topic.
/**:
  ros__parameters:
    robot.topic: franka/joint_states
    plan_topics: [display_planned_path, panda_arm_controller/joint_trajectory, prb_net/plan/announced]
