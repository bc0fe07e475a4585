"""Parallel mechanisms. Each one's moving frame is "platform"."""

import numpy as np

from jaxkin.building import Axis, Branch, Builder, Placement
from jaxkin.building.values import Numbers, namespace, numbers, unit
from jaxkin.catalog.design import (
    THIRDS,
    Design,
    X,
    Y,
    Z,
    add_rod,
    catalogued,
    heading,
    lengths,
    masses,
    require,
)


def _ring(radius: float, degrees: list[float]) -> tuple[tuple[float, ...], ...]:
    return tuple(tuple((radius * heading(angle)).tolist()) for angle in np.radians(degrees))


_STEWART_BASE = _ring(0.5, [-15, 15, 105, 135, 225, 255])
_STEWART_PLATFORM = _ring(0.3, [-45, 45, 75, 165, 195, 285])
_LEG_PART = 0.6
"""The share of a hexapod's leg that its cylinder spans, and its rod, so that the two overlap."""
_FLAT = np.array([1.0, 1.0, 2.0])
"""The ratios of the moments of a thin plate that is as wide along x as along y."""


@catalogued
def wrist(*, tool: Numbers = (0, 0, 0)) -> Design:
    """The paper's spherical RR + RRR wrist, driven by q1 and q2.

    One branch turns about x (q1) and z (phi21), the other about z (q2), x (phi22) and y (phi32).

    Args:
        tool: the frame "tool" in the platform.
    """
    builder = Builder()
    first = {"q1": X, "phi21": Z}
    second = {"q2": Z, "phi22": X, "phi32": Y}
    builder.branches(
        [
            Branch([Axis(name, "revolute", direction) for name, direction in limb.items()])
            for limb in (first, second)
        ]
    )
    builder.frame("tool", parent="platform", at=tool)
    return Design(builder, ["q1", "q2"])


@catalogued
def hunt_6rus(
    crank: Numbers = 0.1,
    rod: Numbers = 0.6,
    *,
    base_side: Numbers = 1.0,
    platform_side: Numbers = 0.5,
    offset: Numbers = 0.05,
    elevation: Numbers = np.pi / 6,
    crank_mass: Numbers = 0.2,
    rod_mass: Numbers = 0.15,
    platform_mass: Numbers = 2.0,
    rotor_inertia: Numbers = 0.0,
) -> Design:
    """The paper's 6-RUS of Hunt's type, driven by the cranks' elevations theta1 to theta6.

    Two cranks turn about each edge of a triangular base, and point inward. Each carries a universal
    joint (u1a, u1b, ...) and a rod. The rods meet in pairs at the platform's three vertices.

    Args:
        base_side, platform_side: of the two equilateral triangles.
        offset: each crank's distance from the middle of its edge.
        elevation: the cranks' angle in the reference, where the platform is level.
        crank_mass, rod_mass: of each, as a thin uniform rod, in kilograms.
        platform_mass: of a thin uniform triangle.
        rotor_inertia: of each motor, as its crank feels it.
    """
    crank_mass, rod_mass, platform_mass, rotor_inertia = masses(
        crank_mass=crank_mass,
        rod_mass=rod_mass,
        platform_mass=platform_mass,
        rotor_inertia=rotor_inertia,
    )
    crank, rod, base_side, platform_side = lengths(
        crank=crank, rod=rod, base_side=base_side, platform_side=platform_side
    )
    offset, elevation = numbers(offset, "offset", ()), numbers(elevation, "elevation", ())
    xp = namespace(crank, rod, base_side, platform_side, offset, elevation)

    # Each leg is described in the frame of its edge: x points outward and y runs along the edge.
    edge = base_side / (2 * np.sqrt(3)) * X
    arm = crank * (xp.sin(elevation) * Z - xp.cos(elevation) * X)
    vertex = platform_side / (2 * np.sqrt(3)) * X
    span = vertex - edge - arm
    rise = rod**2 - span[0] ** 2 - (platform_side / 2 - offset) ** 2
    height = arm[2] + xp.sqrt(require(rise, "the rods are too short to reach the platform"))
    second_axis = xp.cross(Y, span + height * Z)
    normals = np.radians([180, 180, 60, 60, 300, 300])
    legs, rods = [], []
    for number, (normal, side) in enumerate(zip(normals, [Y, -Y] * 3, strict=True), 1):
        pivot = edge + offset * side
        ball = vertex + platform_side / 2 * side + height * Z
        rods.append(ball - pivot - arm)
        motor = {"zero": elevation, "rotor_inertia": rotor_inertia}
        joints = [
            Axis(f"theta{number}", "revolute", Y, pivot, child=f"crank{number}", **motor),
            Axis(f"u{number}a", "revolute", Y, pivot + arm, child=False),
            Axis(f"u{number}b", "revolute", second_axis, pivot + arm, child=f"rod{number}"),
            Axis(f"s{number}", "spherical", point=ball, child=False),
        ]
        base = Placement(rpy=(0, 0, normal))
        legs.append(Branch(joints, base, Placement(height * Z, rpy=(0, 0, -normal))))
    builder = Builder()
    builder.branches(legs)
    for number, along in enumerate(rods, 1):
        add_rod(builder, f"crank{number}", crank_mass, arm)
        add_rod(builder, f"rod{number}", rod_mass, along)
    plate = platform_mass * platform_side**2 / 24 * _FLAT
    builder.body("platform", mass=platform_mass, inertia=plate)
    cranks = [f"theta{number}" for number in range(1, 7)]
    return Design(builder, cranks, dict.fromkeys(cranks, elevation))


@catalogued
def stewart_gough(
    *,
    base_anchors: Numbers = _STEWART_BASE,
    platform_anchors: Numbers = _STEWART_PLATFORM,
    height: Numbers = 0.6,
    cylinder_mass: Numbers = 1.5,
    rod_mass: Numbers = 0.5,
    platform_mass: Numbers = 10.0,
    rotor_inertia: Numbers = 0.0,
) -> Design:
    """A 6-UPS hexapod, driven by the distances leg1 to leg6 between its anchors.

    Args:
        base_anchors: (6, 3) centres of the universal joints, in the world.
        platform_anchors: (6, 3) centres of the ball joints, in the platform.
        height: of the platform in the reference, where it is level and above the origin.
        cylinder_mass, rod_mass: of each leg's lower and upper part, in kilograms. Each is a thin
            uniform rod from its anchor, over 60% of the leg's length in the reference.
        platform_mass: of a thin uniform disc about the platform's origin, out to its anchors.
        rotor_inertia: of each motor, as the mass that its leg feels.
    """
    cylinder_mass, rod_mass, platform_mass, rotor_inertia = masses(
        cylinder_mass=cylinder_mass,
        rod_mass=rod_mass,
        platform_mass=platform_mass,
        rotor_inertia=rotor_inertia,
    )
    feet = numbers(base_anchors, "base_anchors", (6, 3))
    (height,) = lengths(height=height)
    heads = numbers(platform_anchors, "platform_anchors", (6, 3)) + height * Z
    xp = namespace(feet, heads)
    spans = heads - feet
    require(spans[:, 2], "each platform anchor must be above its base anchor in the reference")
    extents = xp.sqrt((spans**2).sum(-1))
    first_axes = xp.cross(spans, X)
    second_axes = xp.cross(spans, first_axes)
    legs, reference = [], {}
    for row in range(6):
        number, foot, head, extent = row + 1, feet[row], heads[row], extents[row]
        motor = {"zero": extent, "rotor_inertia": rotor_inertia}
        joints = [
            Axis(f"u{number}a", "revolute", first_axes[row], foot, child=False),
            Axis(f"u{number}b", "revolute", second_axes[row], foot, child=f"cylinder{number}"),
            Axis(f"leg{number}", "prismatic", spans[row], head, child=f"rod{number}", **motor),
            Axis(f"s{number}", "spherical", point=head, child=False),
        ]
        legs.append(Branch(joints, platform=height * Z))
        reference[f"leg{number}"] = extent
    builder = Builder()
    builder.branches(legs)
    for row in range(6):
        add_rod(builder, f"cylinder{row + 1}", cylinder_mass, _LEG_PART * spans[row])
        add_rod(builder, f"rod{row + 1}", rod_mass, -_LEG_PART * spans[row])
    squared_radius = (heads[:, :2] ** 2).sum(-1).mean()
    builder.body("platform", mass=platform_mass, inertia=platform_mass * squared_radius / 4 * _FLAT)
    return Design(builder, list(reference), reference)


@catalogued
def spherical_3rrr(
    *,
    proximal: Numbers = np.pi / 2,
    distal: Numbers = np.pi / 2,
    base_cone: Numbers = 0.9553166181245093,
    platform_cone: Numbers = 0.9553166181245093,
    turn: Numbers = np.pi / 3,
    radius: Numbers = 0.1,
) -> Design:
    """A spherical 3-RRR about the origin, driven by theta1 to theta3. By default, the agile eye.

    Every coordinate is zero in the reference, where the platform has the world's axes.

    Args:
        proximal, distal: the angles that a leg's two links span.
        base_cone, platform_cone: of the motors' axes from -z, and the platform's axes from z.
        turn: about z, from each motor's axis to its leg's platform axis in the reference.
        radius: of the sphere on which the joints sit. It changes no motion.
    """
    proximal, distal, radius = lengths(proximal=proximal, distal=distal, radius=radius)
    below, above = numbers(base_cone, "base_cone", ()), numbers(platform_cone, "platform_cone", ())
    turn = numbers(turn, "turn", ())
    xp = namespace(proximal, distal, below, above, turn)
    motor = xp.sin(below) * X - xp.cos(below) * Z
    wrist = xp.sin(above) * heading(turn) + xp.cos(above) * Z

    # The middle axis is at the links' angles from those two, on one side of their plane.
    problem = "the links cannot span the angle between a motor's axis and its platform axis"
    cosine = (motor * wrist).sum()
    squared_sine = require(1 - cosine**2, problem)
    inside = (xp.cos(proximal) - cosine * xp.cos(distal)) * motor
    inside = (inside + (xp.cos(distal) - cosine * xp.cos(proximal)) * wrist) / squared_sine
    outside = xp.sqrt(require(1 - (inside**2).sum(), problem))
    middle = inside + outside * unit(xp.cross(motor, wrist), "an axis")

    axes = {"theta": motor, "elbow": middle, "wrist": wrist}
    legs = [
        Branch(
            [Axis(f"{name}{n}", "revolute", axis, radius * axis) for name, axis in axes.items()],
            Placement(rpy=(0, 0, angle)),
            Placement(rpy=(0, 0, -angle)),
        )
        for n, angle in enumerate(THIRDS, 1)
    ]
    builder = Builder()
    builder.branches(legs)
    return Design(builder, ["theta1", "theta2", "theta3"])


@catalogued
def planar_3rpr(
    *, base_radius: Numbers = 0.5, platform_radius: Numbers = 0.15, turn: Numbers = np.pi / 3
) -> Design:
    """A planar 3-RPR in the xy plane, driven by the distances leg1 to leg3 between its anchors.

    The anchors form two equilateral triangles, each with its first vertex on its own x axis.

    Args:
        base_radius, platform_radius: of the circles through the anchors.
        turn: the platform's angle in the reference, where it is centred. Zero is singular.
    """
    base_radius, platform_radius = lengths(base_radius=base_radius, platform_radius=platform_radius)
    turn = numbers(turn, "turn", ())
    foot, head = base_radius * X, platform_radius * heading(turn)
    extent = ((head - foot) ** 2).sum() ** 0.5
    legs = [
        Branch(
            [
                Axis(f"base{number}", "revolute", Z, foot, child=f"cylinder{number}"),
                Axis(f"leg{number}", "prismatic", head - foot, head, zero=extent),
                # In a plane a point closure is a hinge, and it needs no coordinate.
                Axis(f"pin{number}", "spherical" if number > 1 else "revolute", Z, head),
            ],
            Placement(rpy=(0, 0, angle)),
            Placement(rpy=(0, 0, turn - angle)),
        )
        for number, angle in enumerate(THIRDS, 1)
    ]
    builder = Builder()
    builder.branches(legs)
    active = ["leg1", "leg2", "leg3"]
    return Design(builder, active, dict.fromkeys(active, extent))
