"""Transmissions, and the inertia of motors' rotors."""

import collections
import re
from collections.abc import Iterable

from jaxkin.errors import JaxkinError
from jaxkin.formats.description import Description, Naming
from jaxkin.formats.safe_xml import Element

_ROTOR = re.compile(r"armature|(rotor|motor|reflected)_?inertia", re.IGNORECASE)
_REDUCTIONS = ("mechanicalReduction", "mechanical_reduction")
_ROTORS_READ: tuple[str, ...] = ("motorInertia", "drake:rotor_inertia")


def drake_rotor(motor: Element) -> float:
    """Drake's rotor as the joint feels it."""
    ratio = motor.optional("drake:gear_ratio").value(1.0)
    return motor.optional("drake:rotor_inertia").value(0.0) * ratio**2


def add_transmissions(description: Description, holder: Element, name_of: Naming) -> None:
    """Give joints the rotors that drive them. A transmission of several joints has a caveat."""
    rotors, coupling = collections.defaultdict[str, float](float), []
    for transmission in holder.all("transmission"):
        # The PR2's transmissions have a <flexJoint> and a <rollJoint>.
        ends = [end for end in transmission.children if end.tag.lower().endswith("joint")]
        joints = list(filter(description.coordinates_of, (name_of(end.name) for end in ends)))
        if sum(len(description.coordinates_of(joint)) for joint in joints) > 1:
            coupling += joints
        elif joints:
            with description.optional(f"the rotor of the transmission {transmission.name!r}"):
                motors = transmission.all("actuator") or [transmission]
                added = sum(_rotor(description, motor, transmission) for motor in motors)
                total = rotors[joints[0]] + added
                description.set_property(joints[0], "rotor_inertia", [total])
                rotors[joints[0]] = total
    description.add_caveat(
        "a transmission is left out with its rotors where it drives several coordinates: the "
        "efforts of {} are those at the joints, and not at the motors",
        coupling,
    )


def _rotor(description: Description, motor: Element, transmission: Element) -> float:
    """Its inertia times the square of the reduction, which may stand in any part."""
    inertia = (motor.find("motorInertia") or transmission.optional("motorInertia")).value(0.0)
    if motor.find("drake:gear_ratio") or not (inertia or motor.find("drake:rotor_inertia")):
        return drake_rotor(motor) or inertia * motor.optional("drake:gear_ratio").value(1.0) ** 2
    parts = [motor, transmission, *transmission.all("joint")]
    ratios = {abs(own.value(1.0)) for part in parts for own in part.all(*_REDUCTIONS)} - {1.0}
    if motor.find("drake:rotor_inertia"):
        text = "as in Drake, the rotor of {} counts without its mechanicalReduction"
        description.add_caveat(text, [motor.name] if ratios else [])
        return drake_rotor(motor)
    if len(ratios) > 1:
        raise JaxkinError(f"it has the reductions {sorted(ratios)}, and only one is read")
    return inertia * max(ratios, default=1.0) ** 2


def note_other_rotors(description: Description, parts: Iterable[Element]) -> None:
    """Exporters have more words for a rotor's inertia, and no standard says what they mean."""
    found = []
    for part in parts:
        read = _ROTORS_READ if part.tag in ("transmission", "ros2_control") else ()
        read += _ROTORS_READ[1:] if part.root.tag == "sdf" else ()
        for element in part.walk():
            word = element.name if element.tag == "param" else element.tag
            values = {word: element.attributes.get("value", element.text)} | element.attributes
            for key, text in values.items():
                if key not in read and _ROTOR.search(key) and text.strip("0. "):
                    found.append(f"{key} of {part.name or part.tag}")
    description.add_caveat("the rotors in {} are not read: give a rotor_inertia", found)
