"""Commands that talk ROS."""

import json
from pathlib import Path
from typing import Any

from prb_net_ros.cli import options
from prb_net_ros.cli.options import Arguments
from prb_net_ros.common.files import shipped
from prb_net_ros.settings import AUTO, Settings
from prb_net_ros.settings.parameter_files import REPLAY


def demo_recording() -> Path:
    """The simulated recording that ships with the package."""
    return shipped("config") / "demo" / "simulated_foam.csv"


def _unknown_rod() -> Path:
    return demo_recording().with_name("simulated_unknown_rod.csv")


def demo(args: Arguments) -> None:
    """Replay a recording into the predictor over ROS 2 and score the forecasts.

    Both run as separate processes, in a DDS domain of their own on this machine. Without a file,
    a simulated recording of the foam rod is played, once with its plan and once without. With
    --learn, the node is given no model and learns a rod that MuJoCo simulated. The
    usual demo also retimes a move and draws a figure, and writes all three as a page.
    """
    from prb_net_ros.evaluation.plots import check_format
    from prb_net_ros.ros.tools import demo as show

    page = args.html or args.plot.with_suffix(".html")
    options.check_outputs(args, [args.plot, page], [args.file])
    check_format(args.plot)
    is_simulated = args.file is None
    if args.learn or args.model == AUTO:
        path = args.file or _unknown_rod()
        summary = show.learning(path, not args.no_plan, is_simulated, args.plot)
    else:
        path = args.file or demo_recording()
        with_plan = [False] if args.no_plan else [True, False]
        summary = show.forecasting(path, args.model, with_plan, is_simulated, args.plot, page)
    print(summary)


def predictor(args: Arguments) -> None:
    """Run the node that forecasts the rod.

    Example: prb-net predictor --ros-args -p robot.topic:=/franka/joint_states -p horizon:=0.5
    The parameters are explained in config/prb_net.yaml.
    """
    from prb_net_ros.ros.nodes import predictor_node

    predictor_node.main(args.ros_args)


def recorder(args: Arguments) -> None:
    """Run the node that records takes as bags and converts them.

    Example: prb-net recorder --ros-args -p directory:=takes -p autostart:=true
    Without autostart, call its ~/start and ~/stop services. Ctrl-C ends a take cleanly.
    """
    from prb_net_ros.ros.nodes import recorder_node

    recorder_node.main(args.ros_args)


def replay(args: Arguments) -> None:
    """Publish a dataset file as a robot (1 kHz) and a mocap system (250 Hz) would.

    Only poses are sent, with noise, on robot.topic and tip.topic.
    """
    from prb_net_ros.recordings.dataset import read_dataset
    from prb_net_ros.ros.tools import replay as node

    recording = read_dataset(args.file or demo_recording())
    given = options.read_params(args, REPLAY)
    plan_s = args.plan_ahead if args.plan else 0.0
    node.main(recording, plan_s, args.noise, args.loop, args.wait, given, args.ros_args)


def doctor(args: Arguments) -> int:
    """Listen to a running set-up, say what to fix, and print the parameters to use.

    Exits with 1 if something must be fixed before the predictor can work.
    """
    from prb_net_ros.ros.tools.doctor import examine

    settings = options.given_settings(Settings, args)
    if args.model:
        settings = Settings(**{**vars(settings), "model": args.model})
    examination = examine(settings, args.seconds, args.ros_args)
    print("\n".join(examination.lines), end="")
    return 0 if examination.healthy else 1


def bench(args: Arguments) -> None:
    """Measure speed, latency, CPU and memory, each beside its baseline.

    Run it on an idle machine. The node is measured if ROS 2 is installed, and with Franka
    state messages too if franka_msgs is. Where MuJoCo is, a chain of it is timed beside ours.
    """
    from importlib.util import find_spec

    from prb_net_ros.evaluation.benchmarks import bench as measures
    from prb_net_ros.evaluation.benchmarks.mujoco_chain import ALUMINIUM
    from prb_net_ros.network.model import Model
    from prb_net_ros.recordings.dataset import read_dataset

    length_m = Model.load(args.model).card.length_m
    recording = measures.within_reach(read_dataset(demo_recording()), length_m)
    beside_mujoco = None
    if find_spec("mujoco"):
        beside_mujoco = (Model.load("aluminium_rod"), ALUMINIUM)
    results = measures.measure_model(args.model, recording, beside_mujoco)
    if args.seconds and find_spec("rclpy"):
        from prb_net_ros.ros.tools.bench import measure_nodes

        results |= measure_nodes(
            args.model, recording, read_dataset(_unknown_rod()), args.seconds, args.soak * 60
        )
    print(json.dumps(results, indent=2) if args.json else measures.describe(results))


def register(commands: Any) -> None:
    """Add these commands."""
    file_help = "a dataset file (default: the simulated demo recording)"
    parser = options.command(commands, demo)
    parser.add_argument("file", nargs="?", type=Path, help=file_help)
    options.add_model(parser)
    parser.add_argument("--no-plan", action="store_true", help="play only without a plan")
    parser.add_argument("--plot", type=Path, default=Path("demo.png"), help="default %(default)s")
    parser.add_argument("--html", type=Path, help="the page to write (default: beside the plot)")
    parser.add_argument("--learn", action="store_true", help="learn an unknown rod live")

    options.command(commands, predictor, takes_ros_args=True)
    options.command(commands, recorder, takes_ros_args=True)

    parser = options.command(commands, replay, takes_ros_args=True)
    parser.add_argument("file", nargs="?", type=Path, help=file_help)
    options.add_params(parser)
    parser.add_argument("--plan", action="store_true", help="also publish the coming motion")
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    options.add_number(
        parser, "--plan-ahead", 1.0, 0.1, 60, "seconds that the plan covers at least"
    )
    options.add_number(
        parser, "--noise", 1.0, 0, 100, "times 0.02 mm on the robot, 0.3 mm on the tip"
    )
    options.add_number(parser, "--wait", 5.0, 0, 3600, "seconds to wait for subscribers")

    parser = options.command(commands, doctor, takes_ros_args=True)
    options.add_rig(parser)
    parser.add_argument("--model", help="a shipped name or a path")
    options.add_number(parser, "--seconds", 4.0, 1, 120, "how long to listen")

    parser = options.command(commands, bench)
    options.add_model(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    options.add_number(parser, "--seconds", 12.0, 0, 600, "of load on each node; 0 skips the nodes")
    options.add_number(parser, "--soak", 0.0, 0, 1440, "minutes of a further run, to watch memory")
