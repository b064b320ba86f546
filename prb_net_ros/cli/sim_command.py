"""The command that runs the simulated lab."""

from typing import Any

import numpy as np

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.errors import SettingError
from prb_net_ros.compliance.gains import SOFT, Gains
from prb_net_ros.settings import MAX_ROD_KG, Rig, from_parameters


def sim(args: Arguments) -> None:
    """Run a simulated lab: a Panda with mass, its controller, a rod and a marker. Needs MuJoCo.

    Give the other commands `--params sim`. The services prb_net_sim/knock, /reflex and /recover
    strike the rod, halt the arm and release it. It refuses to start beside another arm.

    With robot.description in --params, it is that arm, under position control unless its gains are
    given too.
    """
    from prb_net_ros.recordings.rod_file import read_rod
    from prb_net_ros.ros.sim import main
    from prb_net_ros.sim.described_lab import roomy_pose_rad
    from prb_net_ros.sim.lab import beam_of, fields_left_out

    rod = read_rod(args.rod)
    beam = beam_of(rod)
    if beam.mass_kg > MAX_ROD_KG:
        raise SettingError(
            f"{args.rod} weighs {beam.mass_kg:.1f} kg, and the arm carries {MAX_ROD_KG:g}"
        )
    if left_out := fields_left_out(rod):
        options.warn(f"the simulated rod leaves out {', '.join(left_out)}")
    rig = from_parameters(Rig, options.read_params(args))
    if not rig.robot_description:
        rig = Rig()
    options.require_joints("--start", args.start, rig)
    arm = rig.arm
    start_rad = np.array(args.start or arm.ready_rad)
    gains: Gains | None = SOFT
    if arm.description:
        gains = Gains.of(rig)
        start_rad = start_rad if args.start else roomy_pose_rad(arm)
    is_outside = (start_rad < arm.position_min_rad) | (start_rad > arm.position_max_rad)
    if is_outside.any():
        raise SettingError(f"--start is outside the range of joint {np.argmax(is_outside) + 1}")
    is_stiff = args.stiff or gains is None
    lab = main.LabOptions(beam, start_rad, is_stiff, args.compensated, arm, gains or SOFT)
    main.main(lab, args.ros_args)


def register(commands: Any) -> None:
    """Add this command."""
    parser = options.command(commands, sim, takes_ros_args=True)
    parser.add_argument(
        "--rod", default="pipe", help="a shipped rod's name or a rod file (default %(default)s)"
    )
    parser.add_argument(
        "--stiff",
        action="store_true",
        help="command position, in place of effort with the Panda drivers' soft gains",
    )
    parser.add_argument(
        "--compensated", action="store_true", help="the robot carries the rod's weight"
    )
    options.add_joints(parser, "--start", "joint angles to start at (default: a pose with room)")
    options.add_params(parser)
