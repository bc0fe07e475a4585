"""What their makers call the joints of the catalogue's arms."""

from jaxkin.model.mechanism import Mechanism

UR_JOINTS = ("shoulder_pan", "shoulder_lift", "elbow", "wrist_1", "wrist_2", "wrist_3")

# By the number of joints: the names in ROS, then those of other software from the same maker.
_NAMINGS = {
    6: (
        tuple(f"{name}_joint" for name in UR_JOINTS),
        UR_JOINTS,
        ("base", "shoulder", "elbow", "wrist_1", "wrist_2", "wrist_3"),
        ("base", "shoulder", "elbow", "wrist1", "wrist2", "wrist3"),
    ),
    7: tuple(tuple(f"{arm}_joint{n}" for n in range(1, 8)) for arm in ("panda", "fer")),
}


def makers_names(mechanism: Mechanism) -> list[dict[str, str]]:
    """Each way in which its maker names an arm's coordinates. Other mechanisms have none.

    An arm is known by the names of its coordinates and frames, which outlast `save` and `load`.
    """
    numbers = range(1, len(mechanism.coordinates) + 1)
    frames = {"flange", "tool", *(f"link{n}" for n in numbers)}
    numbered = mechanism.coordinates == tuple(f"joint{n}" for n in numbers)
    if not numbered or not frames <= set(mechanism.frames):
        return []
    namings = _NAMINGS.get(len(numbers), ())
    return [dict(zip(mechanism.coordinates, naming, strict=True)) for naming in namings]


def controller_names(mechanism: Mechanism) -> tuple[str, ...]:
    """The active coordinates of a catalogue arm in its maker's ROS driver, or else nothing.

    Another arm may share its names, but hardly also a mass on each link and on nothing else.
    """
    namings, topology = makers_names(mechanism), mechanism.topology
    links = [f"link{n}" for n in range(1, len(topology.joints) + 1)]
    if not namings or [topology.frames[index] for index in topology.bodies] != links:
        return ()
    return tuple(namings[0][name] for name in mechanism.active)


def own_name(mechanism: Mechanism, name: str) -> str:
    """The coordinate that a maker's name stands for. Any other name is returned as it is."""
    namings = makers_names(mechanism)
    return next((own for naming in namings for own in naming if naming[own] == name), name)
