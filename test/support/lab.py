"""Real nodes as child processes, and a node in the test's process that talks to them."""

import itertools
import os
import signal
import subprocess
import sys
import tempfile
import time

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.serialization import deserialize_message
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from prb_net_ros.ros.process import executor_for
from support import interfaces
from support.data import ROOT
from support.services import call

NUMBERS = itertools.count()


class Child(subprocess.Popen):
    def __init__(self, arguments, **options):
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        super().__init__(arguments, stdout=self.log, stderr=self.log, **options)

    @property
    def output(self):
        return os.pread(self.log.fileno(), 1 << 20, 0).decode()

    def end(self, number=signal.SIGINT):
        self.send_signal(number)
        code = self.wait(60)
        assert "Traceback" not in self.output
        return code


class Lab:
    def __enter__(self):
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        self.namespace = f"/lab_{next(NUMBERS)}"
        self.node = Node("test", namespace=self.namespace)
        self.executor, self.children = executor_for(self.node), []
        self.diagnostics = self.listen(DiagnosticArray, "/diagnostics")
        return self

    def __exit__(self, *_):
        for child in self.children:
            child.kill()
            child.wait()
            print(child.args[2:], child.output)
            child.log.close()
        self.node.destroy_node()
        rclpy.try_shutdown()

    def start(
        self,
        *arguments,
        parameters=(),
        ros_args=(),
        module="prb_net_ros",
        env=None,
        stdin=None,
        ros=True,
    ):
        command = [sys.executable, "-m", module, *map(str, arguments)]
        if ros:
            command += ["--ros-args", "-r", f"__ns:={self.namespace}", *map(str, ros_args)]
        for name, value in dict(parameters).items():
            command += ["-p", f"{name}:={value}"]
        env = dict(env or os.environ)
        env["PYTHONPATH"] = os.pathsep.join(
            filter(None, [str(ROOT / "test"), env.get("PYTHONPATH")])
        )
        self.children.append(Child(command, env=env, stdin=stdin))
        return self.children[-1]

    def start_arm(self, *flags, name="panda_arm_controller", remap=None, **parameters):
        """Start `support.faulty_lab`, and wait until its controller is there."""
        status = f"{name}/follow_joint_trajectory/_action/status"
        before = self.node.count_publishers(status)
        ros_args = ["-r", f"panda_arm_controller:__node:={name}"]
        if remap:
            ros_args += ["-r", remap]
        arm = self.start(
            *flags,
            parameters=parameters,
            ros_args=[*ros_args, "--log-level", "warn"],
            module="support.faulty_lab",
            env=interfaces.environment("control", "mocap"),
        )
        self.until(lambda: self.node.count_publishers(status) > before or arm.poll() is not None)
        assert arm.poll() is None, arm.output
        return arm

    def ended(self, child, timeout_s=60):
        """Wait for a child to end by itself, and return its exit code."""
        self.until(lambda: child.poll() is not None, timeout_s)
        assert "Traceback" not in child.output
        return child.returncode

    def listen(self, kind, topic):
        heard = Heard(kind)
        heard.subscription = self.node.create_subscription(
            kind, topic, heard.raw.append, 100, raw=True
        )
        return heard

    def until(self, condition, timeout_s=60):
        deadline_s = time.monotonic() + timeout_s
        while not (result := condition()):
            assert time.monotonic() < deadline_s, "timed out"
            self.pause(0.02)
        return result

    def pause(self, seconds):
        end_s = time.monotonic() + seconds
        while (left_s := end_s - time.monotonic()) > 0:
            self.executor.spin_once(timeout_sec=left_s)

    def status(self, part, wanted=lambda _: True):
        """Wait for a fresh diagnostic status of that part, as its message and values."""

        def find():
            while self.diagnostics.raw:
                for status in deserialize_message(
                    self.diagnostics.raw.pop(), DiagnosticArray
                ).status:
                    entry = {v.key: v.value for v in status.values} | {"message": status.message}
                    if status.name.endswith(part) and wanted(entry):
                        return entry
            return None

        self.diagnostics.raw.clear()
        return self.until(find)

    def call(self, service, kind=Trigger, **request):
        return call(self.node, self.executor, service, kind, **request)


class Heard:
    def __init__(self, kind):
        self.kind, self.raw = kind, []

    def __len__(self):
        return len(self.raw)

    def __getitem__(self, index):
        return deserialize_message(self.raw[index], self.kind)
