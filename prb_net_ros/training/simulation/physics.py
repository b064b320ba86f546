"""The analytic pseudo-rigid-body chain, differentiable in the rod's parameters.

Everything is expressed in the moving base frame. `q` has one row per joint: angles about z,
then y, then (if the chain may twist) x.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prb_net_ros.geometry.motion import GRAVITY_M_S2, Motion
from prb_net_ros.geometry.rotations import unrotate
from prb_net_ros.recordings.rod_file import Rod
from prb_net_ros.training.simulation import kinematics

AIR_DENSITY_KG_M3 = 1.2
# Relaxation steps that find the static shape, also of the softest rod.
_SETTLING_STEPS = 40
# A tilt at the clamp fades over this fraction of the rod's length.
_TILT_REACH = 0.12
# The material turns nonlinear at this curvature times length.
_LARGE_BEND_RAD = 4.0
# Friction softens at this many slips per second.
_FAST_SLIDING_1_S = 4.0
# A handle bends by this fraction of what the rod would. The integrator needs it above 0.
_HANDLE_COMPLIANCE = 0.02


class Drive(NamedTuple):
    """What the base imposes, in the base frame, and an optional pull on the tip.

    The tip is dragged towards `tip_velocity` at `coupling_1_s`. Identification uses this to
    synchronise the chain with a recording, and training to disturb it.
    """

    felt_gravity: Any
    velocity: Any
    angular_velocity: Any
    angular_acceleration: Any
    tip_velocity: Any
    coupling_1_s: Any


class State(NamedTuple):
    """Joint angles and rates, the strains held by relaxation and friction, and recent sliding."""

    q: Array
    dq: Array
    relaxing: Array
    stuck: Array
    worked: Array


def drive_from(base: Motion, tip_velocity_in_world: Any = 0.0, coupling_1_s: Any = 0.0) -> Drive:
    """Express a base motion in its own frame."""
    felt_gravity = np.array([0, 0, -GRAVITY_M_S2]) - base.acceleration
    tip_velocity = np.broadcast_to(tip_velocity_in_world, base.velocity.shape)
    return Drive(
        felt_gravity=unrotate(base.rotation, felt_gravity),
        velocity=unrotate(base.rotation, base.velocity),
        angular_velocity=unrotate(base.rotation, base.angular_velocity),
        angular_acceleration=unrotate(base.rotation, base.angular_acceleration),
        tip_velocity=unrotate(base.rotation, tip_velocity),
        coupling_1_s=np.broadcast_to(coupling_1_s, base.velocity.shape[:-1]),
    )


@partial(jax.jit, static_argnums=1)
def body_lengths_m(rod: Rod, elements: int) -> Array:
    """The n + 1 rigid bodies, the first of which is fixed to the base."""
    return rod.length_m * kinematics.length_fractions(elements, rod.grading)


@jax.jit
def points(rod: Rod, q: Array) -> Array:
    """The chain's n + 2 nodes from base to end, then the tip marker."""
    marker_m = jnp.array([rod.marker_x_m, rod.marker_y_m, rod.marker_z_m])
    return kinematics.points(q, body_lengths_m(rod, len(q)), marker_m)


@partial(jax.jit, static_argnums=1)
def middle_weights(rod: Rod, elements: int) -> Array:
    """Weights on the nodes that give the middle marker."""
    places = jnp.cumsum(jnp.pad(kinematics.length_fractions(elements, rod.grading), (1, 0)))
    fraction = rod.middle_marker_fraction
    return jax.vmap(lambda row: jnp.interp(fraction, places, row))(jnp.eye(elements + 2))


@partial(jax.jit, static_argnums=(1, 2))
def springs(rod: Rod, elements: int, axes: int) -> tuple[Array, Array]:
    """Return each joint's stiffness (N m/rad) and rest angle."""
    fraction = kinematics.element_fractions(elements, rod.grading)[:, None]
    # Where each joint's element ends, from 0 to 1, and where its centre is, from −0.5 to 0.5.
    element_end = jnp.cumsum(fraction, 0)
    from_middle = element_end - fraction / 2 - 0.5

    axis_ratios = jnp.array([rod.z_bending_ratio, 1.0, rod.twist_ratio])
    ratios = jnp.exp(rod.stiffness_taper * from_middle) * axis_ratios
    stiffness = rod.youngs_modulus_pa * rod.second_moment_m4 / (fraction * rod.length_m) * ratios
    clamp_ratios = jnp.array([rod.clamp_z_ratio, rod.clamp_y_ratio, rod.clamp_x_ratio])
    in_handle = jnp.clip((rod.handle_fraction - element_end) / fraction + 1, 0, 1)
    compliance = jnp.ones(3) - (1 - _HANDLE_COMPLIANCE) * in_handle
    # The clamp is a spring in series with the first joint.
    stiffness = stiffness / compliance.at[0].add(1 / clamp_ratios - 1)

    bend = jnp.array([rod.rest_bend_z_rad, rod.rest_bend_y_rad, rod.rest_twist_rad])
    curl = jnp.array([rod.rest_curl_z_rad, rod.rest_curl_y_rad, 0.0])
    tilt = jnp.array([rod.rest_tilt_z_rad, rod.rest_tilt_y_rad, 0.0])
    tilt_at_start = jnp.exp((fraction - element_end) / _TILT_REACH)
    tilt_at_end = jnp.exp(-element_end / _TILT_REACH)
    rest = (bend + 4 * from_middle * curl) * fraction + tilt * (tilt_at_start - tilt_at_end)
    return stiffness[:, :axes], rest[:, :axes]


def _bent(rod: Rod, strain_rad: Array) -> tuple[Array, Array]:
    """The factors by which bending changes each joint's stiffness and its friction."""
    fraction = kinematics.element_fractions(len(strain_rad), rod.grading)[:, None]
    bending = strain_rad[:, :2] / fraction / _LARGE_BEND_RAD
    square = (bending**2).sum(-1, keepdims=True)
    # Bending stiffens the two bending axes, and not the twist.
    exponent = rod.stiffening / 2 * np.array([1.0, 1.0, 0.0])[: strain_rad.shape[1]]
    stiffness_factor = (1 + square) ** exponent
    friction_factor = jnp.exp(rod.friction_growth * jnp.sqrt(square + 1e-3))
    return stiffness_factor, friction_factor


def _heaviness(rod: Rod, lengths_m: Array) -> Array:
    """Each moving body's mass per length over that at the rod's middle, as a column."""
    from_middle = (jnp.cumsum(lengths_m) - lengths_m / 2) / rod.length_m - 0.5
    return jnp.exp(rod.mass_taper * from_middle[1:, None])


@jax.jit
def rigid_dynamics(rod: Rod, q: Array, dq: Array, drive: Drive) -> tuple[Array, Array]:
    """Mass matrix, and every joint torque except the springs' and dampers'.

    With J the bodies' Jacobians: M = Σ m Jᵥᵀ Jᵥ + J_ωᵀ I J_ω, and τ = Σ Jᵥᵀ f + J_ωᵀ n, where the
    forces f and torques n hold gravity, the air and the inertia at zero joint acceleration.
    """
    elements, axis_count = q.shape
    all_lengths = body_lengths_m(rod, elements)
    lengths = all_lengths[1:, None]
    bodies, axes = kinematics.frames(q)
    along = bodies[:, 0]
    links = all_lengths[:, None] * jnp.concatenate([jnp.eye(3)[:1], along])
    ends = jnp.cumsum(links, 0)

    # Angular velocity of each body, and its acceleration at zero joint acceleration.
    spins = (axes * dq[..., None]).reshape(-1, 3)
    omega = drive.angular_velocity + jnp.cumsum(spins, 0)
    alpha = drive.angular_acceleration + jnp.cumsum(jnp.cross(omega, spins), 0)
    last = slice(axis_count - 1, None, axis_count)
    omega = jnp.concatenate([drive.angular_velocity[None], omega[last]])
    alpha = jnp.concatenate([drive.angular_acceleration[None], alpha[last]])

    # The motion of each body's far end, relative to its near end.
    link_velocities = jnp.cross(omega, links)
    link_accelerations = jnp.cross(alpha, links) + jnp.cross(omega, link_velocities)
    omega = omega[1:]
    alpha = alpha[1:]

    def at_masses(far: Array) -> Array:
        """Map the bodies' far ends to their centres, followed by the chain's end."""
        return jnp.concatenate([(far[1:] + far[:-1]) / 2, far[-1:]])

    centres = at_masses(ends)
    velocity = drive.velocity + at_masses(jnp.cumsum(link_velocities, 0))
    heaviness = _heaviness(rod, all_lengths)
    body_mass = rod.mass_kg_m * lengths * heaviness
    mass = jnp.concatenate([body_mass, jnp.reshape(rod.tip_mass_kg, (1, 1))])
    force = mass * (drive.felt_gravity - at_masses(jnp.cumsum(link_accelerations, 0)))

    # The air resists motion across each body.
    across = velocity[:-1] - along * (velocity[:-1] * along).sum(-1, keepdims=True)
    speed = jnp.sqrt((across**2).sum(-1, keepdims=True) + 1e-6)
    drag = AIR_DENSITY_KG_M3 / 2 * rod.drag_coefficient * rod.outer_diameter_m * lengths * speed
    air = -(drag + rod.air_damping_1_s * body_mass) * across
    # A quarter of the rod's mass is the first mode's mass as felt at the tip.
    coupling = drive.coupling_1_s * rod.mass_kg_m * rod.length_m / 4
    force += jnp.concatenate([air, coupling * (drive.tip_velocity - velocity[-1:])])

    # Each body's moments of inertia, about its own axis and across it.
    axial = 2 * rod.density_kg_m3 * rod.second_moment_m4 * lengths * heaviness
    transverse = axial / 2 + body_mass * lengths**2 / 12

    def inertia(vectors: Array) -> Array:
        parallel = (vectors * along).sum(-1, keepdims=True) * along
        return transverse * vectors + (axial - transverse) * parallel

    torque = -inertia(alpha) - jnp.cross(omega, inertia(omega))

    # One row of the Jacobian for each joint axis. It moves the masses beyond its joint.
    joint = np.repeat(np.arange(elements), axis_count)
    moves = (joint[:, None] <= np.arange(elements + 1))[..., None]
    axes = axes.reshape(-1, 1, 3)
    linear = moves * jnp.cross(axes, centres - ends[joint, None])
    angular = axes * moves[:, :-1]
    jacobian = jnp.concatenate([linear, angular], 1).reshape(len(joint), -1)
    momentum = jnp.concatenate([mass * linear, inertia(angular)], 1).reshape(len(joint), -1)
    mass_matrix = jacobian @ momentum.T
    joint_torques = jacobian @ jnp.concatenate([force, torque]).ravel()
    return mass_matrix, joint_torques


def _step(rod: Rod, step_s: float, before: State, now: State, drive: Drive) -> State:
    """BDF2, implicit in the stiff spring-dampers, with the smooth terms extrapolated.

    With h = ⅔ Δt and x̄ = (4 x_now − x_before) / 3, the new rates solve
    (M + h (D + h K)) q̇ = M q̇̄ + h (τ − K (q̄ − rest)), and then q = q̄ + h q̇.
    """
    stiffness, rest = springs(rod, *now.q.shape)
    damping = stiffness * rod.viscosity_pa_s / rod.youngs_modulus_pa
    h = 2 * step_s / 3
    past = jax.tree.map(lambda a, b: (4 * b - a) / 3, before, now)
    dq_guess = 2 * now.dq - before.dq
    q_guess = past.q + h * dq_guess
    mass, torque = rigid_dynamics(rod, q_guess, dq_guess, drive)

    # Friction is a spring whose strain fades as the joint slides.
    fraction = kinematics.element_fractions(len(now.q), rod.grading)[:, None]
    slip_rad = rod.friction_slip_rad_m * rod.length_m * fraction
    sliding = jnp.sqrt((dq_guess**2).sum(-1, keepdims=True) + 1e-8) / slip_rad
    # Foam softens while it is worked and recovers at rest.
    renewed = h / (h + rod.friction_recovery_s)
    worked = past.worked + renewed * (jnp.tanh(sliding / _FAST_SLIDING_1_S) - past.worked)

    # Three springs act side by side, each as a multiple of `stiffness`.
    elastic, grip = _bent(rod, q_guess - rest)
    keep_relaxing = 1 / (1 + h / rod.relaxation_s)
    keep_stuck = 1 / (1 + h * sliding)
    relaxing = rod.relaxation_ratio * keep_relaxing
    stuck = rod.friction_ratio * grip * jnp.exp(-rod.friction_loss * worked) * keep_stuck
    held = stiffness * (elastic * (past.q - rest) + relaxing * past.relaxing + stuck * past.stuck)
    resisting = damping + h * stiffness * (elastic + relaxing + stuck)
    matrix = mass + h * jnp.diag(resisting.ravel())
    momentum = mass @ past.dq.ravel() + h * (torque - held.ravel())
    dq = jnp.linalg.solve(matrix, momentum).reshape(now.q.shape)
    return State(
        q=past.q + h * dq,
        dq=dq,
        relaxing=keep_relaxing * (past.relaxing + h * dq),
        stuck=keep_stuck * (past.stuck + h * dq),
        worked=worked,
    )


@jax.jit
def integrate(rod: Rod, start: State, drive: Drive, step_s: float) -> State:
    """The states at the times of `drive`, the first being `start`."""

    def advance(pair: tuple[State, State], imposed: Drive) -> tuple[tuple[State, State], State]:
        before, now = pair
        after = _step(rod, step_s, before, now, imposed)
        return (now, after), now

    before = start._replace(q=start.q - step_s * start.dq)
    # A step is driven by what the base imposes at its end.
    ahead = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), drive)
    _, states = jax.lax.scan(advance, (before, start), ahead)
    return states


@jax.jit
def carry_on(
    rod: Rod, last_two: tuple[State, State], drive: Drive, step_s: float
) -> tuple[tuple[State, State], Array]:
    """Step through `drive`. Returns the last two states, and the tip after each step."""

    def advance(pair: tuple[State, State], imposed: Drive) -> tuple[tuple[State, State], Array]:
        before, now = pair
        after = _step(rod, step_s, before, now, imposed)
        return (now, after), points(rod, after.q)[-1]

    return jax.lax.scan(advance, last_two, drive)


@partial(jax.jit, static_argnums=(2, 3))
def equilibrium(rod: Rod, gravity_in_base: Array, elements: int, axes: int) -> State:
    """The shape at rest, by damped Newton steps."""
    stiffness, rest = springs(rod, elements, axes)
    still = Drive(
        felt_gravity=gravity_in_base,
        velocity=jnp.zeros(3),
        angular_velocity=jnp.zeros(3),
        angular_acceleration=jnp.zeros(3),
        tip_velocity=jnp.zeros(3),
        coupling_1_s=0.0,
    )
    zero = jnp.zeros_like(rest)

    def relax(q: Array, _: None) -> tuple[Array, None]:
        mass, torque = rigid_dynamics(rod, q, zero, still)
        # The mass term stands in for gravity's stiffness, which a soft rod needs to converge.
        secant = stiffness * _bent(rod, q - rest)[0]
        slope = jnp.diag(secant.ravel()) + mass * 4 * GRAVITY_M_S2 / rod.length_m
        change = jnp.linalg.solve(slope, torque - (secant * (q - rest)).ravel())
        return q + change.reshape(q.shape), None

    settled, _ = jax.lax.scan(relax, rest, None, _SETTLING_STEPS)
    return State(q=settled, dq=zero, relaxing=zero, stuck=zero, worked=zero[:, :1])


@partial(jax.jit, static_argnames=("step_s", "elements", "twist"))
def simulate(rod: Rod, drive: Drive, step_s: float, elements: int, twist: bool) -> Array:
    """`points` over time, starting from rest."""
    axes = 3 if twist else 2
    start = equilibrium(rod, drive.felt_gravity[0], elements, axes)
    states = integrate(rod, start, drive, step_s)
    return jax.vmap(partial(points, rod))(states.q)
