"""The C functions give what Python gives: numbers, statuses, and NaN in the same places."""

import numpy as np
import pytest
from export.compiled_c import (
    Library,
    assert_close,
    check_forward,
    check_inverse,
    check_inverse_point,
    check_jacobian,
    random_jets,
)

import jaxkin as jk
from jaxkin import Status

TOE = (0.12, 0.01, -0.04)


@pytest.mark.parametrize(
    ("name", "frame", "order"),
    [("chain_3c", "tool", 5), ("delta", "platform", 2), ("wrist", "platform", 0)],
)
def test_the_catalogue(compiled, name, frame, order):
    mechanism = jk.catalog.BUILDERS[name]()
    library = compiled(mechanism, frame=frame, order=order)
    motion = check_forward(library, mechanism, frame, random_jets(mechanism, order))
    assert motion.ok[:-3].all() and not motion.ok[-2:].any()


@pytest.mark.parametrize(
    "path", ["mjcf/robotiq_2f85/2f85.xml", "urdf/gepetto_5bar_linkage_iso3d/robot.urdf"]
)
def test_third_party_models(compiled, models, path):
    mechanism = jk.load(models / path)
    library = compiled(mechanism, frame=mechanism.frames[-1], order=1)
    q = random_jets(mechanism, 1, reach=0.05)
    assert check_forward(library, mechanism, mechanism.frames[-1], q).ok[:-3].all()


def test_every_function_of_the_ankle(compiled, ankle):
    options = {"point": TOE, "inverse": ("pose", "point"), "jacobian": "local"}
    library, q = compiled(ankle, frame="foot", order=2, **options), random_jets(ankle, 2)
    motion = check_forward(library, ankle, "foot", q)
    check_jacobian(library, ankle, "foot", q, "local")
    jet = np.array(motion.point(TOE))
    assert_close(library.call("point", [motion.pose, motion.twist], [(3, 3)])[1], jet)
    assert check_inverse_point(library, ankle, "foot", jet, TOE).ok[:-3].all()

    pose, twist = np.array(motion.pose), np.array(motion.twist)
    pose[0, 2, 3] += 0.1
    twist[1, 1, 3] += 1.0
    status = check_inverse(library, ankle, "foot", pose, twist).status
    assert status[:3].tolist() == [Status.OUT_OF_REACH, Status.INCOMPATIBLE, Status.OK]


def test_efforts(compiled, ankle):
    library = compiled(ankle, frame="foot", order=3, effort=True, damping=True)
    motion = jk.forward(ankle, random_jets(ankle, 3)[:-3], "foot")
    wrench = np.random.default_rng(0).normal(size=(len(motion.status), 2, 6))
    expected = jk.inverse_dynamics(ankle, motion, wrenches={"foot": wrench}, damping=True)
    status, found = library.call("effort", [motion.coordinates, wrench], [(2, 2)])
    assert expected.ok.all() and not status.any()
    assert_close(found, expected.effort)
    for pair in zip(
        *(
            library.call("effort", [motion.coordinates, own], [(2, 2)])
            for own in (None, 0 * wrench)
        ),
        strict=True,
    ):
        np.testing.assert_array_equal(*pair)

    damaged = np.array(motion.coordinates[:2])
    damaged[0, 0, 2], damaged[1, 3, 1] = np.inf, np.nan
    status, found = library.call("effort", [damaged, wrench], [(2, 2)])
    assert status.tolist() == [Status.NOT_FINITE, Status.IMPRECISE]
    assert np.isnan(found).all(-1).tolist() == [[True, True], [False, True]]


def test_forward_dynamics_and_the_transmission(compiled, ankle):
    options = {"forward_dynamics": True, "damping": True, "transmission": ["pitch", "roll"]}
    library, q = compiled(ankle, frame="foot", order=3, **options), random_jets(ankle, 3)
    wrench = np.random.default_rng(0).normal(size=(len(q), 2, 6))
    state, effort = q[:, :2], q[:, 2:]
    motion = jk.forward_dynamics(
        ankle, state, effort, "foot", wrenches={"foot": wrench}, damping=True
    )
    maps = jk.transmission(ankle, q[:, 0], ["pitch", "roll"])
    assert motion.ok[:-3].all() and not motion.ok[-2:].any() and not maps.ok[-2]
    for name, given, result, fields in (
        ("forward_dynamics", [state, effort, wrench], motion, "coordinates pose twist"),
        ("transmission", [q[:, 0]], maps, "position jacobian effort_map coordinates"),
    ):
        expected = [getattr(result, field) for field in fields.split()]
        status, *found = library.call(name, [*given, None], [own.shape[1:] for own in expected])
        np.testing.assert_array_equal(status, result.status)
        for pair in zip(found, expected, strict=True):
            assert_close(*pair)


def test_the_way_into_a_singularity_has_the_same_statuses(compiled):
    """A parallelogram turns toward its flat pose, and loses one order after the other."""
    linkage = jk.catalog.four_bar(ground=2.0, crank=1.0, coupler=2.0, rocker=1.0)
    q = np.zeros((5, 5, 1))
    q[:, 0, 0], q[:, 1] = [1.0, 0.3, 2e-4, 1e-5, 0.0], 1.0
    motion = jk.forward(linkage, q, "coupler")
    library = compiled(linkage, frame="coupler", order=4)
    status, found = library.call("forward", [q, None], [(5, 3), (4, 4), (4, 6)])[:2]
    np.testing.assert_array_equal(status, motion.status)
    assert {Status.OK, Status.IMPRECISE} < set(status)
    # What is kept of an imprecise sample is good to a hundredth.
    assert_close(found, motion.coordinates, 1e-2)
    assert_close(found[:2], motion.coordinates[:2])


def test_a_redundant_arm_with_and_without_a_guess(compiled):
    arm = jk.catalog.panda()
    library = compiled(arm, frame="tool", order=1, inverse="pose")
    q = random_jets(arm, 1, count=24, reach=2.0)[:-3]
    target = jk.forward(arm, q, "tool")
    from_reference = np.tile(arm.reference, (len(q), 1))
    given = library, arm, "tool", target.pose, target.twist
    direct, scattered = check_inverse(*given, from_reference), check_inverse(*given)
    assert (scattered.within_limits & ~direct.ok).any()
    mirrored = check_inverse(
        library, arm, "tool", target.pose * np.array([1, 1, -1, 1]), target.twist
    )
    assert (mirrored.status == Status.NOT_A_POSE).all()
    assert check_inverse(*given, q[:, 0] + 0.05).ok.sum() > 15


def test_a_guess_picks_the_mode_and_the_bound_stops_a_long_walk(compiled):
    linkage = jk.catalog.four_bar()
    other = np.asarray(jk.assemblies(linkage, [1.0], "coupler").coordinates)[:, 0]
    q, shapes = np.array([[[1.001], [1.0]], [[1.001], [1.0]]]), [(2, 3), (4, 4), (1, 6)]
    library = compiled(linkage, frame="coupler", order=1, max_iterations=3)
    motion = check_forward(library, linkage, "coupler", q, other)
    assert motion.ok.all() and np.ptp(motion.coordinates[:, 0, -1]) > 0.1

    q[:, 0] = 2.5
    status, *results = library.call("forward", [q, other], shapes)
    assert (status == Status.OUT_OF_REACH).all() and all(np.isnan(own).all() for own in results)
    patient = Library(library.exported, "-DROBOT_MAX_ITERATIONS=100")
    assert check_forward(patient, linkage, "coupler", q, other).ok.all()


def test_float_keeps_the_mode_beside_a_place_where_two_touch(compiled):
    linkage = jk.catalog.five_bar()
    library = compiled(linkage, "-O0", frame="tool", order=0, single=True)
    q = np.array([np.pi + 0.5, -0.5]) + np.geomspace(1e-5, 0.1, 100)[:, None, None]
    status, _, pose, _ = library.call("forward", [q, None], [(1, 4), (4, 4), (0, 6)])
    assert not status[-25:].any()
    assert_close(pose[status == 0], jk.forward(linkage, q, "tool").pose[status == 0], 1e-4)


def test_a_cycle_takes_two_iterations(compiled, ankle):
    """One looks at the guess, and one at the prediction, which it then corrects twice."""
    q = random_jets(ankle, 1)[:-3]
    guess = np.asarray(jk.forward(ankle, q, "foot").coordinates[:, 0])
    q[:, 0] += 1e-3 * q[:, 1]
    library = compiled(ankle, frame="foot", order=1, max_iterations=2)
    assert check_forward(library, ankle, "foot", q, guess, 1e-13).ok.all()


@pytest.mark.parametrize(("single", "tolerance"), [(False, 4e-16), (True, 2e-7)])
def test_angles_of_any_size(compiled, single, tolerance):
    builder = jk.Builder()
    builder.joint("rotor", "revolute")
    library = compiled(builder.build(), "-O2", frame="rotor", order=0, single=single)
    angles = (np.geomspace(1e-9, 1e30, 300) * (-1) ** np.arange(300)).astype(library.dtype)
    pose = library.call("forward", [angles, None], [(1, 1), (4, 4), (0, 6)])[2]
    expected = np.stack([np.cos(angles.astype(float)), np.sin(angles.astype(float))], 1)
    assert np.abs(pose[:, :2, 0] - expected).max() < tolerance


def test_single_precision(compiled, ankle):
    library, q = compiled(ankle, "-O1", frame="foot", order=2, single=True), random_jets(ankle, 2)
    motion = jk.forward(ankle, q, "foot")
    status, *found = library.call("forward", [q, None], [(3, 4), (4, 4), (2, 6)])
    np.testing.assert_array_equal(status, motion.status)
    for pair in zip(found, (motion.coordinates, motion.pose, motion.twist), strict=True):
        assert_close(*pair, 1e-4)
