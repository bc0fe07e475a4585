"""Delta robots. Their parallelograms keep the "platform" level, so each is one rod here."""

from collections.abc import Callable

from jaxkin.building import Builder, Placement
from jaxkin.building.values import Numbers, namespace, numbers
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


@catalogued
def delta(
    *,
    upper_arm: Numbers = 0.25,
    forearm: Numbers = 0.6,
    base_radius: Numbers = 0.15,
    platform_radius: Numbers = 0.05,
    upper_arm_mass: Numbers = 0.4,
    forearm_mass: Numbers = 0.15,
    platform_mass: Numbers = 0.5,
    rotor_inertia: Numbers = 0.0,
) -> Design:
    """A Delta robot that hangs below the origin, driven by theta1 to theta3.

    Arm 1 points along x, and the others follow at 120 degrees. A motor's angle is zero with its
    arm level, as in the reference, and grows as the arm goes down. The parallelograms keep the
    platform level: so it has three slides (platform.x, platform.y, platform.z, its position), and
    each parallelogram is one rod along its middle.

    Args:
        base_radius, platform_radius: from the centre to a motor's axis, and to a forearm's end.
        upper_arm_mass: of each, as a thin uniform rod, in kilograms.
        forearm_mass: of both rods of one parallelogram together. Two thin uniform rods that stay
            parallel need the same torques as one between them with the mass of both.
        platform_mass: with all that it carries. It never turns, so its inertia plays no part.
        rotor_inertia: of each motor, as its arm feels it.
    """
    (upper_arm,) = lengths(upper_arm=upper_arm)
    upper_arm_mass, rotor_inertia = masses(
        upper_arm_mass=upper_arm_mass, rotor_inertia=rotor_inertia
    )
    base_radius = numbers(base_radius, "base_radius", ())

    def arm(builder: Builder, number: int, at: Placement) -> str:
        name, motor = f"arm{number}", {"axis": Y, "rotor_inertia": rotor_inertia}
        builder.joint(f"theta{number}", "revolute", at=at, child=name, **motor)
        add_rod(builder, name, upper_arm_mass, upper_arm * X)
        return name

    builder, reference = _with_forearms(
        arm, upper_arm, forearm, base_radius, platform_radius, forearm_mass, platform_mass
    )
    return Design(builder, ["theta1", "theta2", "theta3"], reference)


@catalogued
def four_axis_delta(
    *,
    upper_arm: Numbers = 0.25,
    forearm: Numbers = 0.6,
    base_radius: Numbers = 0.15,
    platform_radius: Numbers = 0.05,
    upper_arm_mass: Numbers = 0.4,
    forearm_mass: Numbers = 0.15,
    platform_mass: Numbers = 0.5,
    rotor_inertia: Numbers = 0.0,
    tool_mass: Numbers = 0.2,
    tool_radius: Numbers = 0.04,
    shaft_inertia: Numbers = 0.0,
) -> Design:
    """A `delta` whose fourth motor, theta4, turns the frame "tool" about the platform's z axis.

    That motor may sit on the base and drive a telescopic shaft. The shaft's two Cardan joints pass
    its angle on unchanged, since the platform stays level. So the shaft has no joints here: add
    about a third of its mass to `platform_mass`.

    Args:
        tool_mass, tool_radius: of a thin uniform disc about the tool's origin.
        shaft_inertia: of all else that turns with theta4, as the tool feels it.
    """
    builder, motors, reference = delta.__wrapped__(  # type: ignore[attr-defined]
        upper_arm=upper_arm,
        forearm=forearm,
        base_radius=base_radius,
        platform_radius=platform_radius,
        upper_arm_mass=upper_arm_mass,
        forearm_mass=forearm_mass,
        platform_mass=platform_mass,
        rotor_inertia=rotor_inertia,
    )
    tool_mass, shaft_inertia = masses(tool_mass=tool_mass, shaft_inertia=shaft_inertia)
    (tool_radius,) = lengths(tool_radius=tool_radius)
    builder.joint(
        "theta4", "revolute", parent="platform", child="tool", rotor_inertia=shaft_inertia
    )
    builder.body("tool", mass=tool_mass, inertia=tool_mass * tool_radius**2 / 4 * (X + Y + 2 * Z))
    return Design(builder, [*motors, "theta4"], reference)


@catalogued
def linear_delta(
    *,
    forearm: Numbers = 0.3,
    base_radius: Numbers = 0.18,
    platform_radius: Numbers = 0.035,
    carriage_mass: Numbers = 0.1,
    forearm_mass: Numbers = 0.04,
    platform_mass: Numbers = 0.2,
    rotor_inertia: Numbers = 0.0,
) -> Design:
    """A Delta on three upright rails, driven by the heights rail1 to rail3 of their carriages.

    Rail 1 stands on the x axis, and the others follow at 120 degrees. In the reference the
    carriages are at the height of the origin, and the platform hangs below them.

    Args:
        base_radius, platform_radius: from the centre to a forearm's two ends.
        forearm_mass: of both rods of one parallelogram together, in kilograms.
        rotor_inertia: of each motor, as the mass that its carriage feels.
    """
    carriage_mass, rotor_inertia = masses(carriage_mass=carriage_mass, rotor_inertia=rotor_inertia)
    base_radius = numbers(base_radius, "base_radius", ())

    def carriage(builder: Builder, number: int, at: Placement) -> str:
        name = f"carriage{number}"
        builder.joint(f"rail{number}", "prismatic", at=at, child=name, rotor_inertia=rotor_inertia)
        builder.body(name, mass=carriage_mass)
        return name

    builder, reference = _with_forearms(
        carriage, 0.0, forearm, base_radius, platform_radius, forearm_mass, platform_mass
    )
    return Design(builder, ["rail1", "rail2", "rail3"], reference)


def _with_forearms(
    driven: Callable[[Builder, int, Placement], str],
    elbow: Numbers,
    forearm: Numbers,
    base_radius: Numbers,
    platform_radius: Numbers,
    forearm_mass: Numbers,
    platform_mass: Numbers,
) -> tuple[Builder, dict[str, Numbers]]:
    """Three `driven` links, each with a forearm that starts `elbow` further out, and a platform."""
    forearm_mass, platform_mass = masses(forearm_mass=forearm_mass, platform_mass=platform_mass)
    (forearm,) = lengths(forearm=forearm)
    platform_radius = numbers(platform_radius, "platform_radius", ())
    xp = namespace(elbow, forearm, base_radius, platform_radius)
    inward = base_radius + elbow - platform_radius
    depth = xp.sqrt(require(forearm**2 - inward**2, "the forearms are too short to meet"))
    down = -inward * X - depth * Z

    builder = Builder()
    for number, angle in enumerate(THIRDS, 1):
        link = driven(builder, number, Placement(base_radius * heading(angle), rpy=(0, 0, angle)))
        builder.joint(
            f"elbow{number}",
            "universal",
            parent=link,
            child=f"forearm{number}",
            at=elbow * X,
            axis=Y,
            second_axis=xp.cross(Y, down),
        )
        add_rod(builder, f"forearm{number}", forearm_mass, down)
    slide = builder.joint("platform.x", "prismatic", axis=X, child=False)
    slide = builder.joint("platform.y", "prismatic", parent=slide, axis=Y, child=False)
    builder.joint("platform.z", "prismatic", parent=slide, axis=Z, child="platform")
    builder.body("platform", mass=platform_mass)
    for number, angle in enumerate(THIRDS, 1):
        builder.close(
            f"forearm{number}",
            "platform",
            name=f"wrist{number}",
            first_at=down,
            second_at=platform_radius * heading(angle),
        )
    return builder, {"platform.z": -depth}
