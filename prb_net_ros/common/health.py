"""What is wrong with the inputs right now, in words that name the cause and the response."""

from typing import NamedTuple

OK = 0
WARN = 1
ERROR = 2
# A fault stays visible for three reports.
_LINGER_S = 1.5


class Finding(NamedTuple):
    """One fault.

    Attributes:
        source: "robot", "tip", "plan", "model" or "timing".
        code: A word that stays the same between releases, such as "lost".
        level: 0 for a note, 1 for a warning and 2 for an error, as in ROS's diagnostics.
        text: The cause, and what was done about it.
    """

    source: str
    code: str
    level: int
    text: str


PUBLISHER_WITHOUT_DATA = (
    "a publisher was found, but no message has come from it. The usual cause is a container that "
    "does not use shared memory with its host: run it with --ipc=host and as the same user, or "
    "set FASTDDS_BUILTIN_TRANSPORTS=UDPv4. Otherwise, check that the driver is active"
)

# A key is a source and a code. A third part names another wording of the same fault.
_FAULTS = {
    "robot.waiting": (WARN, "no message has come yet; is the driver running, and is robot.topic "
                            "right?"),
    "robot.silent": (ERROR, "silent for {:.1f} s; the driver or the network stopped. "
                            "Forecasts are paused until it returns"),
    "robot.invalid": (WARN, "NaN or no rotation in the pose; a driver fault. Sample skipped"),
    "robot.jump": (WARN, "the pose jumped by {:.2f} m; two publishers, or a changed frame? "
                         "Skipped, and followed if it lasts"),
    "robot.gap": (WARN, "a gap of {:.0f} ms; the network or this computer is overloaded. "
                        "Bridged by the filter"),
    "robot.dropped": (WARN, "about {:.0%} of samples are missing; a lossy link or an overloaded "
                            "computer. Bridged by the filter"),
    "robot.arm": (WARN, "{}"),
    "robot.stopped": (WARN, "the robot reports a reflex or user stop. Plan voided; assuming "
                            "that the base brakes"),
    "robot.speed": (ERROR, "stamps advance {:.2f} times as fast as this node's clock; a bag played "
                           "at another speed, or a simulator. Use --clock and use_sim_time:=true. "
                           "With a real robot, this computer is overloaded"),
    "tip.waiting": (WARN, "no usable position has come yet; is the mocap running, and is "
                          "tip.topic right?"),
    "tip.lost": (WARN, "no usable position for {:.1f} s; marker occluded or driver stopped. "
                       "The model carries the tip on with growing uncertainty"),
    "tip.zeros": (WARN, "position is all zeros; the marker is occluded. Sample skipped"),
    "tip.nan": (WARN, "position is NaN; the marker is occluded. Sample skipped"),
    "tip.missing": (WARN, "the marker is not in the message; it is occluded, or tip.name is "
                          "wrong. Sample skipped"),
    "tip.frozen": (WARN, "position is frozen while the rod moves; the driver repeats an occluded "
                         "marker. Sample skipped"),
    "tip.outlier": (WARN, "position is {:.2f} m off the track; a marker swap or reflection. "
                          "Sample rejected"),
    "tip.jump": (WARN, "position moved by {:.2f} m and stayed; someone moved the rod? "
                       "Accepted, and the rod's state restarted"),
    "tip.reach": (ERROR, "the tip is {:.2f} m from the mount but the rod is {:.2f} m long; {}. "
                         "Sample rejected"),
    "tip.late": (WARN, "samples arrive {:.0f} ms late; a slow link or driver. "
                       "Used at their stamps"),
    "plan.refused": (ERROR, "{}. Plan refused; the previous one stays in force"),
    "plan.message": (WARN, "{}. Plans on this topic are ignored"),
    "plan.astray": (WARN, "the robot is {:.2f} m and {:.2f} rad from the plan; it lags far, or "
                          "the frame differs. The plan is used only while the robot moves alike"),
    "plan.dropped": (WARN, "a plan was dropped: {}. Going on without it, until the arm is seen "
                           "to run it"),
    "plan.missing": (WARN, "the controller runs a goal, but {}. Publish it on ~/plan/announced; "
                           "MoveIt needs its DisplayMotionPath adapter. Going on without a plan"),
    "plan.gains": (WARN, "the arm gives way, by {:.1f} mm from its plans, and its gains are not "
                         "known. Forecasts and retiming are less accurate; set robot.stiffness, "
                         "robot.damping and rod.mass"),
    "plan.mass": (WARN, "the arm's gains are known, but rod.mass is not, so the rod's load on the "
                        "arm is left out. Weigh the rod, or fit it from a take with torques"),
    "plan.contact": (ERROR, "{}"),
    "plan.scene": (WARN, "{}"),
    "plan.retime": (WARN, "retiming the announced plan: {}"),
    "plan.retime.unchecked": (WARN, "the announced plan is NOT checked for contact: {}"),
    "model.unmeasured": (OK, "tip.source is none: the rod's state is not measured, and the rod is "
                             "assumed to have been at rest at the start"),
    "model.swing": (WARN, "the arm moved during a break in its samples, so the rod's swing is not "
                          "known and is taken to be none. Let the rod come to rest"),
    "model.envelope": (WARN, "outside the training data: {}. Forecasts go on, less accurate "
                             "than their covariance says"),
    "model.score": (ERROR, "past forecasts missed by {:.3f} m even given the true base motion; "
                           "{}. Do not trust the forecasts meanwhile"),
    "model.diverged": (ERROR, "the output was not finite; inputs far outside the training data. "
                              "Forecast withheld and state restarted"),
    "model.learning": (WARN, "there is no model of this rod yet, and so no forecast; {}"),
    "model.fit": (WARN, "a fit failed: {}. Forecasts go on with the model in use"),
    "timing.overload": (WARN, "samples wait too long; this computer is overloaded. Old "
                              "forecasts are skipped; lower rate or horizon"),
    "timing.sim_time": (ERROR, "use_sim_time is true but {}, so this node's time stands still. "
                               "Set use_sim_time:=false, or play the bag with --clock"),
}  # fmt: skip
_STREAM_FAULTS = {
    "waiting.found": (WARN, PUBLISHER_WITHOUT_DATA),
    "message": (ERROR, "{}. Message ignored"),
    "duplicate": (WARN, "duplicate samples; two publishers or a relay? Repeats skipped"),
    "order": (WARN, "stamps out of order; reordered in transit. Older samples skipped"),
    "stamp": (WARN, "a stamp far from the others; a stalled link or a clock step. Sample skipped"),
    "unstamped": (WARN, "no stamps; the driver does not set them. Using arrival times"),
    "slow": (WARN, "only {:.0f} samples a second; raise the driver's rate to 100 or more. "
                   "Forecasts are less accurate, or pause between samples"),
    "repeated": (WARN, "the same sample comes again under new stamps; a relay that is faster than "
                       "its source. Repeats skipped"),
    "bursts": (WARN, "stamps come in bursts; the driver polls. Spread out evenly"),
    "clock": (WARN, "stamps are {:+.3f} s from this node's clock; another clock, or drift. "
                    "Offset removed"),
    "rewind": (WARN, "time jumped; a bag looped or a clock was set. Estimate restarted"),
}  # fmt: skip
_FAULTS |= {f"robot.{code}": fault for code, fault in _STREAM_FAULTS.items()}
_FAULTS |= {f"tip.{code}": fault for code, fault in _STREAM_FAULTS.items()}


def describe(fault: str, *details: object) -> Finding:
    """The finding for a fault such as `tip.lost`."""
    source, code = fault.split(".")[:2]
    level, text = _FAULTS[fault]
    return Finding(source, code, level, text.format(*details))


class Health:
    """Counts faults and keeps each visible for a moment after it last occurred."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self._recent: dict[str, tuple[float, tuple[object, ...]]] = {}

    def note(self, fault: str, now_s: float, *details: object) -> None:
        """Record one occurrence."""
        self.counts[fault] = self.counts.get(fault, 0) + 1
        self._recent[fault] = now_s, details

    def findings(self, now_s: float) -> list[Finding]:
        """The faults that occurred just before `now_s`."""
        return [
            describe(fault, *details)
            for fault, (time_s, details) in self._recent.items()
            if abs(now_s - time_s) < _LINGER_S
        ]


# A cause, and the faults that follow from it and would send the user the wrong way.
_CONSEQUENCES = {
    "timing.sim_time": ("robot.", "tip.", "model.score", "model.envelope"),
    "robot.speed": ("robot.", "tip.", "model.score", "model.envelope"),
    "robot.message": ("robot.waiting",),
    "tip.message": ("tip.waiting", "tip.missing"),
    "robot.slow": ("robot.silent", "robot.gap", "robot.dropped", "model.score", "model.envelope"),
    "robot.repeated": ("robot.gap", "robot.dropped"),
    "tip.slow": ("model.score",),
}


def causes(findings: list[Finding]) -> list[Finding]:
    """Return the findings that no other one explains, the worst first.

    Of two findings with the same code, the later one is kept.
    """
    faults = {f"{finding.source}.{finding.code}": finding for finding in findings}
    for cause, consequences in _CONSEQUENCES.items():
        if cause not in faults:
            continue
        for name in list(faults):
            if name != cause and name.startswith(consequences):
                del faults[name]
    return sorted(faults.values(), key=lambda finding: -finding.level)
