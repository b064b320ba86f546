import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.linalg import eigh

jax = pytest.importorskip("jax", reason="needs the train extra")

from prb_net_ros import SimulatedRod
from prb_net_ros.common.errors import FileError
from prb_net_ros.fitting import description
from prb_net_ros.geometry import elastica, poses
from prb_net_ros.network.family import RodParameters
from prb_net_ros.planning.excitation import excite
from prb_net_ros.recordings.rod_file import read_rod
from prb_net_ros.training.general.rods import as_rod
from prb_net_ros.training.simulation import physics
from prb_net_ros.training.simulation.simulate import simulate_rod

ROD = read_rod("aluminium")
EI = ROD.youngs_modulus_pa * ROD.second_moment_m4


def still(gravity, steps=None):
    drive = physics.Drive(np.array(gravity, float), *np.zeros((4, 3)), 0.0)
    return (
        drive
        if steps is None
        else jax.tree.map(lambda x: np.repeat(np.array(x)[None], steps, 0), drive)
    )


def lowest_eigenvalue(springs, mass):
    """ω² of the first mode, from the inverse problem: single precision blurs the smallest one."""
    stiffness = np.diag(np.ravel(springs)).astype(float)
    return 1 / eigh(np.asarray(mass, float), stiffness, eigvals_only=True)[-1]


@pytest.mark.parametrize("grading", [0.0, 2.0])
def test_deflection_and_first_frequency_match_beam_theory(grading):
    rod = ROD._replace(grading=grading)
    q = physics.equilibrium(rod, np.array([0, 0, -0.5]), 20, 2).q
    beam_m = 0.5 * rod.mass_kg_m * rod.length_m**4 / (8 * EI)
    assert -physics.points(rod, q)[-1, 2] == pytest.approx(beam_m, rel=0.005)

    mass, _ = physics.rigid_dynamics(rod, *np.zeros((2, 10, 2), np.float32), still([0, 0, 0]))
    lowest = lowest_eigenvalue(physics.springs(rod, 10, 2)[0], mass)
    beam_hz = 1.8751**2 * np.sqrt(EI / rod.mass_kg_m) / rod.length_m**2 / (2 * np.pi)
    assert np.sqrt(lowest) / (2 * np.pi) == pytest.approx(beam_hz, rel=0.01)


def test_a_stiffening_rod_hangs_as_its_differential_equation_says():
    rod = read_rod("foam")._replace(grading=2.0, stiffening=1.0)
    length_m, ei = rod.length_m, rod.youngs_modulus_pa * rod.second_moment_m4

    def slopes(s_m, y):
        angle, curvature = y[:2]
        u = (curvature * length_m / 4) ** 2
        load = 9.81 * rod.mass_kg_m * (length_m - s_m) * np.cos(angle)
        change = -load / ei * np.sqrt(1 + u) / (1 + 2 * u)
        return [curvature, change, np.cos(angle), -np.sin(angle)]

    s_m = np.linspace(0, length_m, 50)
    beam = solve_bvp(slopes, lambda a, b: [a[0], a[2], a[3], b[1]], s_m, np.zeros((4, 50)))
    rest = physics.equilibrium(rod, np.array([0, 0, -9.81]), 20, 2)
    after = physics.integrate(rod, rest, still([0, 0, -9.81], 200), 0.02).q[-1]
    for q in (rest.q, after):
        np.testing.assert_allclose(physics.points(rod, q)[-1, ::2], beam.y[2:, -1], atol=0.003)


def test_friction_takes_energy_out_and_less_once_the_rod_is_worked():
    rod = ROD._replace(viscosity_pa_s=1e7, friction_slip_rad_m=0.2)
    start = physics.equilibrium(rod, np.array([0, 9.0, 0]), 5, 2)

    @jax.jit
    def swing_left(ratio, loss):
        rubbing = rod._replace(friction_ratio=ratio, friction_loss=loss, friction_recovery_s=0.3)
        return physics.integrate(rubbing, start, still([0, 0, 0], 750), 0.004).q[-250:, 0, 0].std()

    assert swing_left(0.0, 0.0) > 1.1 * swing_left(0.1, 2.0) > 1.2 * swing_left(0.1, 0.0)


@pytest.mark.parametrize("viscosity", [0.0, 1.0])
def test_energy_is_kept_without_damping_and_only_falls_with_it(viscosity):
    rod = ROD._replace(viscosity_pa_s=viscosity * ROD.viscosity_pa_s)
    start = physics.equilibrium(rod, np.array([0, 6.0, -8.0]), 5, 2)
    states = physics.integrate(rod, start, still([0, 0, 0], 3000), 0.001)
    mass = jax.vmap(lambda q: physics.rigid_dynamics(rod, q, 0 * q, still([0, 0, 0]))[0])(states.q)
    dq = states.dq.reshape(3000, -1)
    energy = np.einsum("ti,tij,tj->t", dq, mass, dq) + (
        physics.springs(rod, 5, 2)[0] * states.q**2
    ).sum((1, 2))
    if viscosity:
        decay = np.exp(
            -((2 * np.pi * rod.beam_frequency_hz) ** 2)
            * 3
            * rod.viscosity_pa_s
            / rod.youngs_modulus_pa
        )
        assert (np.diff(energy[::100]) < 0).all()
        assert energy[-1] / energy[0] == pytest.approx(decay, rel=0.05)
    else:
        assert energy[-1] / energy[0] == pytest.approx(1, abs=0.01)


def test_the_chain_moves_as_in_mujoco():
    mujoco = pytest.importorskip("mujoco", reason="needs MuJoCo")
    rod, count = read_rod("foam")._replace(grading=1.0), 4
    lengths = np.asarray(physics.body_lengths_m(rod, count))
    stiffness = np.asarray(physics.springs(rod, count, 3)[0])
    bodies, lag_s = "", rod.viscosity_pa_s / rod.youngs_modulus_pa
    for k in range(count):
        joints = "".join(
            f'<joint axis="{axis}" stiffness="{s}" damping="{s * lag_s}"/>'
            for axis, s in zip(("0 0 1", "0 1 0", "1 0 0"), stiffness[k], strict=True)
        )
        shape = f'type="cylinder" size="0.03" density="105" fromto="0 0 0 {lengths[k + 1]} 0 0"'
        bodies += f'<body pos="{lengths[k]} 0 0">{joints}<geom {shape} contype="0"/>'
    model = mujoco.MjModel.from_xml_string(
        '<mujoco><option timestep="0.0001" integrator="implicit"/><worldbody><body>'
        '<joint type="slide" axis="0 1 0" armature="1e6"/><joint axis="0 0 1" armature="1e6"/>'
        f'<inertial pos="0 0 0" mass="1e-6" diaginertia="1 1 1"/>{bodies}'
        f'<site pos="{lengths[-1]} 0 0"/>'
        f"{'</body>' * (count + 1)}</worldbody></mujoco>"
    )
    from prb_net_ros.geometry.motion import Motion

    data, tips, base = mujoco.MjData(model), [], []
    data.qpos[2:] = np.ravel(physics.equilibrium(rod, np.array([0, 0, -9.81]), count, 3).q)
    for step in range(20_000):
        data.qfrc_applied[:2] = (
            1e6 * np.array([2.0, -3.0]) * np.sin(4 * data.time) * np.cos(3 * data.time)
        )
        if step % 40 == 0:
            mujoco.mj_forward(model, data)
            tips.append(data.site_xpos[0].copy())
            base.append([0, data.qpos[0], 0, *poses.exp((0, 0, data.qpos[1]))])
        mujoco.mj_step(model, data)
    ours = simulate_rod(rod, Motion.through(np.arange(500) * 0.004, np.array(base)), count).tip[
        :, :3
    ]
    assert np.ptp(ours, axis=0).max() > 0.3
    np.testing.assert_allclose(ours, tips, atol=0.002)


@pytest.mark.parametrize("name", ["aluminium", "foam"])
def test_the_calibrations_elastica_hangs_like_the_chain(name):
    rod, gravity = read_rod(name), np.array([-3.0, 2.0, -9.0])
    load = (
        gravity * rod.mass_kg_m * rod.length_m**3 / (rod.youngs_modulus_pa * rod.second_moment_m4)
    )
    tip = elastica.tip_of(np.array([1.0, 0, 0]), np.tile(load, (elastica.SEGMENTS, 1, 1)))[0]
    chain = physics.points(rod, physics.equilibrium(rod, gravity, 30, 3).q)[-1]
    np.testing.assert_allclose(rod.length_m * tip, chain, atol=0.015)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("length_m: 1900", "in metres"),
        ("length_m: 1,9", "not a number"),
        ("lenght_m: 2", "unknown"),
        ("", "missing length_m"),
    ],
)
def test_bad_rod_files_are_refused(line, message, tmp_path):
    rest = "outer_diameter_m: 0.01\ndensity_kg_m3: 1e3\nyoungs_modulus_pa: 1e9\nviscosity_pa_s: 0\n"
    (tmp_path / "rod.yaml").write_text(rest + line)
    with pytest.raises(FileError, match=message):
        read_rod(tmp_path / "rod.yaml")


def test_a_rod_moved_step_by_step_goes_as_in_one_run():
    base = excite(5, 0.2, 0.004).flange()
    rod = SimulatedRod("aluminium", base.poses()[0])
    tips = np.vstack([rod.move(poses) for poses in base.poses()[:1250].reshape(-1, 10, 7)])
    np.testing.assert_allclose(tips, simulate_rod(ROD, base).tip[:1250, :3], atol=0.002)


@pytest.mark.parametrize(
    "parameters", [RodParameters(1.0, 5.0), RodParameters(2.0, 4.0, -4, 2.0, 1.5, 0, 0, 0.3, 0.2)]
)
def test_the_familys_frequency_and_stiffness_are_those_of_its_chain(parameters):
    rod = as_rod(parameters)
    mass, _ = physics.rigid_dynamics(rod, *np.zeros((2, 7, 2), np.float32), still([0, 0, 0]))
    lowest = lowest_eigenvalue(physics.springs(rod, 7, 2)[0], mass)
    softer_side = (1 + np.exp(-parameters.anisotropy)) / 2
    assert np.sqrt(lowest / softer_side) == pytest.approx(parameters.beam_rad_s, rel=0.05)
    ei = rod.youngs_modulus_pa * rod.second_moment_m4
    assert description._stiffness(parameters) == pytest.approx(ei / rod.mass_kg_m, rel=0.01)
