"""A rod as MuJoCo simulates it."""

import math
from dataclasses import dataclass

# The base is a free body so heavy that forces alone prescribe its motion.
HEAVY_KG = 1e5


@dataclass(frozen=True)
class Beam:
    """`lag_s` is viscosity over modulus, and `sideways` the stiffness about z over that about y."""

    length_m: float
    mass_kg_m: float
    ei_n_m2: float
    lag_s: float
    diameter_m: float = 0.012
    tip_kg: float = 0.0
    sideways: float = 1.0
    clamp_n_m_rad: float = math.inf
    bend_rad: float = 0.0

    @property
    def mass_kg(self) -> float:
        """The mass of the rod and of the weight at its tip."""
        return self.mass_kg_m * self.length_m + self.tip_kg

    def section(self, segment: int, segments: int) -> tuple[float, float, float]:
        """Return one segment's EI, its mass per length, and its bend when unloaded."""
        return self.ei_n_m2, self.mass_kg_m, self.bend_rad / segments

    def bodies(self, segments: int, step_s: float, twists: bool) -> str:
        """Return the rod as nested MuJoCo bodies: equal capsules on hinges, and the site `tip`."""
        link_m = self.length_m / segments
        text = ""
        for segment in range(segments):
            ei_n_m2, mass_kg_m, bend_rad = self.section(segment, segments)
            # Each hinge's axis, its stiffness over EI, and its angle when unloaded.
            hinges = [("0 0 1", self.sideways, bend_rad), ("0 1 0", 1.0, 0.0)]
            if twists:
                hinges.append(("1 0 0", 0.8, 0.0))
            text += f'<body pos="{link_m if segment else 0.0} 0 0">'
            for axis, ratio, rest_rad in hinges:
                give = link_m / (ei_n_m2 * ratio)
                if segment == 0:
                    # The first joint stands for half a link, and for the clamp.
                    give = give / 2 + 1 / self.clamp_n_m_rad
                # Springs are explicit, so the quickest modes need inertia to stay stable.
                text += (
                    f'<joint axis="{axis}" stiffness="{1 / give}" damping="{self.lag_s / give}" '
                    f'springref="{rest_rad}" armature="{0.4 * step_s**2 / give}"/>'
                )
            text += (
                f'<geom type="capsule" size="{self.diameter_m / 2}" fromto="0 0 0 {link_m} 0 0" '
                f'mass="{mass_kg_m * link_m}"/>'
            )
        return (
            f'{text}<geom size="0.005" pos="{link_m} 0 0" mass="{self.tip_kg + 1e-6}"/>'
            f'<site name="tip" pos="{link_m} 0 0"/>{"</body>" * segments}'
        )

    def xml(self, segments: int, step_s: float, twists: bool, air_kg_m3: float = 0.0) -> str:
        """Return a model of the rod on a free base. A sensor gives the tip in the base's frame."""
        return (
            f'<mujoco><compiler angle="radian"/><option timestep="{step_s}" density="{air_kg_m3}" '
            'integrator="implicitfast"><flag contact="disable"/></option><worldbody>'
            f'<body name="base"><freejoint/><inertial pos="0 0 0" mass="{HEAVY_KG}" '
            f'diaginertia="{HEAVY_KG} {HEAVY_KG} {HEAVY_KG}"/>'
            f"{self.bodies(segments, step_s, twists)}</body></worldbody><sensor>"
            '<framepos objtype="site" objname="tip" reftype="xbody" refname="base"/>'
            "</sensor></mujoco>"
        )
