"""Sends each retimed plan to a trajectory controller, after asking. This moves the arm.

Run it beside the predictor, and press Plan in MoveIt but not Execute:

    python3 send_retimed.py [CONTROLLER]
"""

import sys
from contextlib import suppress

import rclpy
from control_msgs.action import FollowJointTrajectory
from rclpy.action import ActionClient
from trajectory_msgs.msg import JointTrajectory


def main(controller: str = "panda_arm_controller") -> None:
    """Wait for a retimed plan, ask, send it, and wait for the next."""
    rclpy.init()
    node, plans = rclpy.create_node("send_retimed"), list[JointTrajectory]()
    client = ActionClient(node, FollowJointTrajectory, f"{controller}/follow_joint_trajectory")
    node.create_subscription(JointTrajectory, "prb_net/plan/retimed", plans.append, 1)
    client.wait_for_server()
    print("waiting for a plan", flush=True)
    while rclpy.ok():
        rclpy.spin_once(node)
        if plans and input("Send the retimed plan? [y/N] ").lower() == "y":
            sent = client.send_goal_async(FollowJointTrajectory.Goal(trajectory=plans[-1]))
            rclpy.spin_until_future_complete(node, sent)
            print("accepted" if sent.result().accepted else "rejected", flush=True)
        plans.clear()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main(*sys.argv[1:2])
