# Universal Robots' driver, which publishes the arm's robot_description. To move the arm, also set
# robot.limits, such as to config/joint_limits.yaml of ur_moveit_config. See docs/other-arms.md.
/**:
  ros__parameters:
    robot.topic: joint_states
    robot.effort: current  # the driver reports the motors' currents, and not the joints' torques
    # The driver starts the first controller in Humble and Jazzy, and the second on its main branch.
    plan_topics:
      - scaled_joint_trajectory_controller/joint_trajectory
      - joint_trajectory_controller/joint_trajectory
      - display_planned_path
      - prb_net/plan/announced
