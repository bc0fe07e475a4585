"""Mobility, idle freedoms, the active set and assembly, none of which compiles anything."""

import ast
import dataclasses

import jax
import numpy as np
import pytest
from modelling.examples import X, Y, Z, elbow_side, four_bar, pose_of, random_jet, rounded, rssr
from modelling.random_mechanisms import random_loops

import jaxkin as jk
from jaxkin import oracle
from jaxkin.building import analyse, summary


@pytest.mark.parametrize("unit", [1e-4, 1, 1e3])
@pytest.mark.parametrize(("kind", "rows", "rank"), [("point", 3, 2), ("revolute", 6, 3)])
def test_a_planar_four_bar_has_one_freedom_in_any_unit(kind, rows, rank, unit):
    mechanism = four_bar(*np.array([4, 3, 2, 2]) * unit, kind).build()
    found = summary(mechanism)
    assert (found.loops, found.rows, found.rank, found.mobility, found.idle) == (
        1,
        rows,
        rank,
        1,
        0,
    )
    assert found.active == ("crank",)
    crank, coupler, rocker = np.asarray(mechanism.reference)[:3]
    gap = 3 * np.exp(1j * crank) + 2 * np.exp(1j * (crank + coupler)) - 4 - 2 * np.exp(1j * rocker)
    assert abs(gap) < 1e-13
    assert mechanism.length_scale == pytest.approx(unit * np.sqrt(33 / 2))


@pytest.mark.parametrize("lengths", [(4, 3, 2, 2), (4, 3, 4, 2), (2, 1, 2, 1)])
def test_a_welded_four_bar_is_refused_as_rigid(lengths):
    with pytest.raises(jk.JaxkinError, match="rigid"):
        four_bar(*lengths, "pose").build()


def test_a_loop_that_moves_only_infinitesimally_is_refused():
    with pytest.raises(jk.JaxkinError, match="infinitesimal"):
        four_bar(3, 1, 1, 1).build()


def test_a_loop_that_cannot_close_is_refused_with_its_gap():
    with pytest.raises(jk.JaxkinError, match="cannot be assembled.*'closure1' open by 1 m"):
        four_bar(4, 1, 1, 1).build()


def test_couplings_that_contradict_each_other_are_refused():
    builder = jk.Builder()
    builder.joint("a", "revolute"), builder.joint("b", "revolute")
    builder.couple("a", "b", offset=1), builder.couple("b", "a", offset=1)
    with pytest.raises(jk.JaxkinError, match="'a', 'b' cannot be satisfied"):
        builder.build()


def test_a_rigid_part_may_ride_on_a_joint_that_moves():
    builder = jk.Builder()
    builder.joint("table", "revolute")
    builder.joint("strut", "revolute", parent="table", at=X, axis=Y)
    builder.close("strut", "table", first_at=Z, second_at=2 * X)
    mechanism = builder.build()
    assert mechanism.active == ("table",)
    np.testing.assert_allclose(mechanism.reference, [0, np.pi / 2], atol=1e-13)


@pytest.mark.parametrize("name", ["spherical_3rrr", "bennett", "wrist", "planar_3rpr", "four_bar"])
@pytest.mark.parametrize("seed", range(2))
def test_geometry_rounded_to_six_digits_keeps_its_mobility(name, seed):
    exact = jk.catalog.BUILDERS[name]()
    mechanism = analyse(rounded(exact, seed), motors=exact.active)
    assert (mechanism.active, mechanism.idle) == (exact.active, 0)
    found = summary(mechanism)
    assert 1e-10 < max(found.gap, found.angle_gap) < 1e-5
    np.testing.assert_allclose(mechanism.reference, exact.reference, atol=1e-4)


def test_a_real_misalignment_is_not_taken_for_rounding():
    builder = jk.Builder()
    builder.joint("crank", "revolute")
    builder.joint("coupler", "revolute", parent="crank", at=Y)
    builder.joint("rocker", "revolute", at=3 * X, axis=(0.01, 0, 1))
    builder.close("coupler", "rocker", "revolute", first_at=(3, 1, 0), second_at="coincident")
    with pytest.raises(jk.JaxkinError, match="rigid"):
        builder.build()


def test_a_bennett_linkage_is_assembled_from_its_table_alone():
    builder = jk.Builder()
    last = builder.dh(a=[0.2, 0.1] * 2, alpha=np.radians([90, 150] * 2), d=0)
    builder.close(last, "world", "pose")
    mechanism = builder.build()
    assert mechanism.mobility == 1
    assert np.tan(np.asarray(mechanism.reference)[:2] / 2).prod() == pytest.approx(np.sqrt(3))


def test_a_flat_parallelogram_is_moved_to_one_regular_pose_every_time():
    first, second = (four_bar(2, 1, 2, 1).build(motors=["crank"]) for _ in range(2))
    np.testing.assert_array_equal(first.reference, second.reference)
    crank, coupler, rocker = np.asarray(first.reference)
    assert first.mobility == 1 and abs(np.sin(rocker - crank - coupler)) > 0.3
    assert summary(first).gap < 1e-14


def test_a_closed_regular_pose_is_kept_to_the_bit_even_near_a_toggle():
    mechanism = four_bar().build(guess={"crank": np.radians(67.9)})
    assert mechanism.reference[0] == np.radians(67.9)
    np.testing.assert_array_equal(analyse(mechanism).reference, mechanism.reference)


def test_a_pose_that_is_singular_for_the_active_set_is_left():
    at_dead_centre = {"crank": 0.0, "rod": 0.0, "slider": 0.4}
    mechanism = jk.catalog.slider_crank()
    assert analyse(mechanism, active=["crank"], guess=at_dead_centre).reference[0] == 0
    assert abs(analyse(mechanism, active=["slider"], guess=at_dead_centre).reference[0]) > 0.2


@pytest.mark.parametrize(("rocker", "side"), [(1.4, 1), (-2.8, -1), (3.6, -1)])
def test_a_rough_guess_picks_the_mode_and_keeps_the_motor_s_value(rocker, side):
    mechanism = four_bar().build(motors=["crank"], guess={"crank": 0.6, "rocker": rocker})
    assert mechanism.reference[0] == 0.6
    assert elbow_side(mechanism.reference) == side


@pytest.mark.parametrize(("limits", "side"), [((1, 2.2), 1), ((-2.2, -1), -1), ((4, 5), -1)])
def test_limits_pick_the_mode_where_nothing_else_does(limits, side):
    mechanism = four_bar(rocker_limits=limits).build(motors=["crank"])
    assert mechanism.reference[0] == 0 and elbow_side(mechanism.reference) == side
    assert limits[0] <= mechanism.reference[2] <= limits[1]


def test_a_motor_that_cannot_stay_at_zero_is_moved_well_inside_its_range():
    mechanism = four_bar(4, 3.5, 4, 2).build(motors=["crank"])
    crank, coupler, rocker = np.asarray(mechanism.reference)
    assert abs(np.sin(rocker - crank - coupler)) > 0.3 and summary(mechanism).gap < 1e-13


def test_surplus_motors_are_dropped_and_missing_ones_added():
    builder = four_bar()
    builder.joint("wheel", "revolute", parent="coupler")
    found = summary(builder.build(motors=["rocker", "crank"]))
    assert found.active == ("rocker", "wheel")
    assert "without 'crank'" in found.reason and "completed by 'wheel'" in found.reason
    five_bar = analyse(jk.catalog.five_bar(), motors=["right"])
    assert five_bar.active == ("left", "right")


def test_a_sprung_joint_completes_the_motors(tmp_path):
    plain = jk.catalog.five_bar()
    elbow = next(name for name in plain.coordinates if name not in plain.active)
    sprung = dataclasses.replace(plain, stiffness=50.0 * np.equal(plain.coordinates, elbow))
    assert set(analyse(sprung, motors=["right"]).active) == {"right", elbow}
    assert analyse(sprung).active == analyse(plain).active
    jk.save(sprung, tmp_path / "stated.yaml")
    assert jk.load(tmp_path / "stated.yaml").active == ("left", "right")


@pytest.mark.parametrize(
    ("active", "problem"),
    [
        (["crank"], "names 1"),
        (["crank", "rocker", "wheel"], "names 3"),
        (["wheel", "wheel"], "'wheel' twice"),
        (["crank", "rocker"], "do not fix the others"),
    ],
)
def test_a_wrong_active_set_is_answered_with_a_valid_one(active, problem):
    builder = four_bar()
    builder.joint("wheel", "revolute", parent="coupler")
    with pytest.raises(jk.JaxkinError, match=f"needs 2 active coordinates.*{problem}") as error:
        builder.build(active=active)
    offered = ast.literal_eval(str(error.value).partition("A valid set is ")[2])
    assert active[0] in offered and builder.build(active=offered).active == tuple(offered)


@pytest.mark.parametrize("ball", ["spherical", "hinges", "closure"])
def test_a_rod_s_spin_is_idle_however_its_balls_are_written(ball):
    mechanism = rssr(ball).build()
    assert (mechanism.mobility, mechanism.idle, mechanism.active) == (2, 1, ("input",))
    # The rod keeps its length, which gives the output's angle and rate in closed form.
    q = np.array([[0.9], [1.0]])
    angle, rate = oracle.forward(mechanism, q, ()).coordinates[:, -1]
    tip, arm = (
        0.1 * np.array([np.cos(0.9), np.sin(0.9), 0]),
        0.25 * np.array([0, -np.sin(angle), np.cos(angle)]),
    )
    rod = (0.3, 0.35, 0) + arm - tip
    assert rod @ rod == pytest.approx(0.2**2 + 0.35**2 + 0.25**2, rel=1e-12)
    assert rate == pytest.approx(rod @ np.cross(Z, tip) / (rod @ np.cross(X, arm)), rel=1e-11)


def test_the_idle_rule_holds_a_rod_through_a_full_turn_of_the_crank():
    mechanism = rssr().build()
    direction = np.array([0.2, 0.35, 0.25]) / np.linalg.norm([0.2, 0.35, 0.25])
    np.testing.assert_allclose(mechanism.idle_weights, direction)
    guess = mechanism.reference
    for angle in np.linspace(0, 2, 6):
        guess, rates = oracle.forward(mechanism, [[angle], [1]], (), guess).coordinates
        assert abs(guess[1:4] @ direction) < 1e-12 and np.abs(rates).max() < 3


def test_a_leg_with_a_slide_between_its_balls_spins_as_a_whole():
    home = jk.catalog.stewart_gough()
    legs = []
    for n in range(6):
        foot = pose_of(home, f"cylinder{n + 1}")[:3, 3]
        head = pose_of(home, f"rod{n + 1}")[:3, 3]
        joints = [
            jk.Axis(f"foot{n}", "spherical", point=foot),
            jk.Axis(f"leg{n}", "prismatic", head - foot, foot),
            jk.Axis(f"head{n}", "spherical", point=head),
        ]
        legs.append(jk.Branch(joints, platform=0.6 * Z))
    builder = jk.Builder()
    builder.branches(legs)
    mechanism = builder.build()
    assert (mechanism.mobility, mechanism.idle) == (12, 6)
    assert mechanism.active == tuple(f"leg{n}" for n in range(6))
    q = random_jet(mechanism, 4)
    lengths = q + np.eye(5, 1) * np.asarray(home.reference)[list(home.topology.active)]
    expected = oracle.forward(home, lengths, "platform").poses
    np.testing.assert_allclose(oracle.forward(mechanism, q, "platform").poses, expected, atol=1e-7)


def test_a_spin_that_is_driven_or_moves_something_else_is_not_idle():
    assert rssr().build(active=["input", "rod.ry"]).idle == 0
    assert rssr("hinges").build(motors=["input", "roll"]).active == ("input", "roll")
    builder = rssr()
    builder.joint("flap", "revolute", parent="rod")
    assert (builder.build().mobility, builder.build().idle) == (3, 0)


def test_a_door_on_two_balls_is_not_idle():
    builder = jk.Builder()
    builder.joint("door", "spherical")
    builder.close("door", "world", first_at=Z, second_at=Z)
    assert builder.build().active == ("door.rz",)


def test_a_ball_is_assembled_half_a_turn_from_its_zero():
    builder = jk.Builder()
    builder.joint("slide", "prismatic", limits=(-1, 0.5))
    builder.joint("rod", "spherical", parent="slide")
    builder.joint("lever", "revolute", at=(0.5, 0, 1), axis=Y)
    builder.close("rod", "lever", first_at=-Z, second_at=-0.5 * X)
    mechanism = builder.build(motors=["slide"])
    assert mechanism.idle == 1 and summary(mechanism).gap < 1e-13
    assert 2 < np.linalg.norm(mechanism.reference[1:4]) <= np.pi + 1e-9
    assert np.abs(oracle.forward(mechanism, [[0.1], [1]], ()).coordinates[1]).max() < 5


def test_loops_on_a_floating_base_and_inside_each_other():
    builder = jk.Builder()
    builder.joint("base", "free")
    builder.joint("crank", "revolute", parent="base")
    driver, point = "crank", Y
    for n in range(1, 11):
        builder.joint(f"coupler{n}", "revolute", parent=driver, at=point)
        driver = builder.joint(f"rocker{n}", "revolute", parent="base", at=3 * n * X)
        builder.close(f"coupler{n}", driver, first_at=3.1 * X, second_at=1.2 * Y)
    mechanism = builder.build(motors=["crank"])
    assert summary(mechanism)[:6] == (10, 0, 30, 20, 7, 0)
    assert mechanism.active == mechanism.coordinates[:7]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("panda", (6, 3, 3)),
        ("delta", (3, 3, 3)),
        ("spherical_3rrr", (3, 0, 2)),
        ("planar_3rpr", (3, 2, 2)),
        ("five_bar", (2, 2, 2)),
        ("hunt_6rus", (6, 3, 3)),
    ],
)
def test_frame_freedoms(name, expected):
    freedoms = jk.catalog.BUILDERS[name]().topology.frame_freedoms
    assert (freedoms[0], freedoms[-1]) == ((0, 0, 0), expected)


def test_frame_freedoms_are_not_those_of_a_singular_reference():
    stretched = analyse(jk.catalog.ur5(), guess=np.zeros(6))
    assert stretched.topology.frame_freedoms[-1] == (6, 3, 3)


@pytest.mark.parametrize("rocker", [1.4, -2.8])
@pytest.mark.parametrize(
    "lengths", [(4, 1, 5, 4), (4, 3, 1, 0.6), (9, 3, 3, 4), (0.4, 0.3, 0.2, 0.2)]
)
def test_like_carries_the_mode_to_far_dimensions(rocker, lengths):
    like = four_bar().build(motors=["crank"], guess={"crank": 0.6, "rocker": rocker})
    mechanism = four_bar(*lengths).build(like=like)
    assert mechanism.topology == like.topology and summary(mechanism).gap < 1e-11
    assert elbow_side(mechanism.reference) == elbow_side(like.reference)


def test_like_refuses_dimensions_that_do_not_close():
    with pytest.raises(jk.JaxkinError, match="cannot keep the assembly mode"):
        four_bar(4, 1, 1, 1).build(like=four_bar().build())


def test_building_works_under_grad_and_asks_for_like_under_jit():
    def scale(ground, **options):
        return four_bar(ground).build(**options).length_scale

    expected = 2 / np.sqrt(33 / 2)
    assert jax.grad(scale)(4.0) == pytest.approx(expected)
    like = four_bar().build()
    assert jax.jit(jax.grad(lambda x: scale(x, like=like)))(4.0) == pytest.approx(expected)
    with pytest.raises(jk.JaxkinError, match="like=mechanism"):
        jax.jit(scale)(4.0)


@pytest.mark.parametrize("lengths", [(2, 1, 2, 1), (1, 1, 1, 1)])
@pytest.mark.parametrize("kind", ["point", "revolute"])
def test_a_flat_parallelogram_opens_as_one_and_not_crossed_or_folded(lengths, kind):
    crank, coupler, rocker = four_bar(*lengths, kind).build().reference[:3]
    np.testing.assert_allclose([-coupler, rocker], [crank, crank], atol=1e-12)


def test_a_folded_scissor_lift_opens_in_every_stage():
    builder = jk.Builder()
    link = builder.world
    for stage in range(6):
        builder.joint(f"a{stage}", "revolute", parent=link, at=0.2 * X)
        link = builder.joint(
            f"b{stage}", "revolute", parent=f"a{stage}", at=0.1 * X, child_at=-0.1 * X
        )
        if stage:
            builder.close(f"a{stage - 1}", link, first_at=0.2 * X)
    mechanism = builder.build()
    assert (mechanism.mobility, mechanism.idle) == (2, 0)


@pytest.mark.parametrize("elbow", [0.0, 1.0])
def test_coaxial_legs_that_lie_on_each_other_are_parted_so_that_both_motors_work(elbow):
    builder = jk.Builder()
    for side in ("left", "right"):
        knee = jk.Placement(0.1 * X, rpy=elbow * Z)
        builder.joint(f"{side}_knee", "revolute", parent=builder.joint(side, "revolute"), at=knee)
    builder.close("left_knee", "right_knee", first_at=0.2 * X, second_at=0.2 * X)
    assert builder.build(motors=["left", "right"]).active == ("left", "right")


def test_a_closure_within_one_body_is_only_checked():
    builder = four_bar()
    builder.close("crank", builder.frame("mark", parent="crank"))
    assert builder.build().mobility == 1
    builder.close("crank", "mark", name="apart", first_at=X)
    with pytest.raises(jk.JaxkinError, match="'apart' open by 1 m"):
        builder.build()


@pytest.mark.parametrize("seed", range(8))
def test_random_loops_are_assembled_from_afar_with_gruebler_s_mobility(seed):
    builder, mobility = random_loops(seed, loops=1 + seed % 4)
    mechanism = builder.build(
        start=np.random.default_rng(seed).normal(size=len(builder.coordinates))
    )
    assert (mechanism.mobility, mechanism.idle) == (mobility, 0)
    assert oracle.residual(mechanism, mechanism.reference[None]) < 1e-12


def test_a_free_body_welded_to_a_ball_is_driven_by_its_rotation():
    builder = jk.Builder()
    builder.joint("upper", "spherical")
    builder.joint("lower", "free", at=(0.1, 0.2, -0.7))
    builder.close("upper", "lower", "pose", second_at="coincident")
    assert builder.build().active == ("lower.rx", "lower.ry", "lower.rz")


def test_a_pin_between_two_coaxial_hinges_is_idle():
    builder = jk.Builder()
    builder.joint("crank", "revolute")
    builder.joint("pin", "revolute", parent="crank", at=3 * X)
    builder.joint("coupler", "revolute", parent="pin", at=0.1 * Z)
    builder.joint("rocker", "revolute", at=(4, 0, 0.1))
    builder.close("coupler", "rocker", first_at=2 * X, second_at=2 * X)
    mechanism = builder.build()
    assert (mechanism.mobility, mechanism.active) == (2, ("crank",))
    assert mechanism.topology.idle_rules == ((1,),)


@pytest.mark.parametrize("ball", ["spherical", "hinges"])
def test_rounding_does_not_hide_an_idle_freedom(ball):
    mechanism = analyse(rounded(rssr(ball).draft()))
    assert (mechanism.idle, mechanism.active) == (1, ("input",))
