"""What is doubtful about a mechanism's masses, for those who ask for forces to be told."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxkin.model.mechanism import Mechanism
from jaxkin.runtime.binding.host import is_traced

NO_ROTORS = (
    "the motors' rotors are left out, and can add half to a fast move's torque: set "
    "`rotor_inertia`, or fit it by `identify`"
)
"""The caveat of a geared arm whose maker's figures lack them. It lapses once they are given."""
_ROUNDING = 1e-3
"""Of the largest moment. A plate or a rod lies on the bound, and files give about four digits."""
_POINT = 1e-6
"""In metres. The moments of a body as small as this are what an exporter's rounding left of 0."""
_MOST_NAMED = 8
"""How many bodies or caveats one warning names."""
_CALLER = 5
"""The level of the stack at which a user called `inverse_dynamics`."""


def why_impossible(mass: float, inertia: Float[np.ndarray, "3 3"]) -> str | None:
    """Why no real body has this mass and this inertia about its centre, or None if one does."""
    if mass < 0:
        return f"the mass {mass:.4g} is negative"
    least, middle, largest = moments = np.linalg.eigvalsh(inertia)
    slack = _ROUNDING * np.abs(moments).max() + mass * _POINT**2
    shown = f"the principal moments {least:.4g}, {middle:.4g} and {largest:.4g}"
    if least < -slack:
        return f"{shown} include a negative one"
    if least + middle < largest - slack:
        return f"{shown} break the triangle inequality"
    return None


def warn_of_impossible_inertias(mechanism: Mechanism) -> None:
    """Warn once, naming the moving bodies that cannot exist. Traced or stacked values pass."""
    masses, inertias = _values(mechanism.mass), _values(mechanism.inertia)
    if masses is None or inertias is None or masses.ndim != 1 or inertias.ndim != 3:
        return
    topology = mechanism.topology
    faults = [
        f"{topology.frames[frame]!r} ({reason})"
        for frame in topology.moving_bodies
        if (reason := why_impossible(masses[frame], inertias[frame]))
    ]
    if faults:
        warnings.warn(
            f"impossible inertia, used as it is given: {_first(faults)}", stacklevel=_CALLER
        )


def warn_of_payload(frame: str, mass: Any, inertia: Any) -> None:
    """The same for a payload, whose numbers may differ from sample to sample."""
    masses, inertia = _values(mass), _values(inertia)
    least = 0.0 if masses is None else masses.min(initial=np.inf)
    each = np.zeros((1, 3, 3)) if inertia is None else np.unique(inertia.reshape(-1, 3, 3), axis=0)
    if reason := next(filter(None, (why_impossible(least, own) for own in each)), None):
        message = f"impossible payload on {frame!r}, used as it is given: {reason}"
        warnings.warn(message, stacklevel=_CALLER)


def caveats_of(mechanism: Mechanism) -> list[str]:
    """What is known to bear on forces, and the mechanism does not hold. Traced rotors pass."""
    rotors = _values(mechanism.rotor_inertia)
    lapsed = [NO_ROTORS] if rotors is None or rotors.any() else []
    return [caveat for caveat in mechanism.topology.force_caveats if caveat not in lapsed]


def warn_of_caveats(mechanism: Mechanism) -> None:
    if caveats := caveats_of(mechanism):
        message = f"forces may differ from the machine's: {_first(caveats)}"
        warnings.warn(message, stacklevel=_CALLER)


def _first(remarks: Sequence[str]) -> str:
    more = len(remarks) - _MOST_NAMED
    return "; ".join(remarks[:_MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")


def _values(leaf: Any) -> np.ndarray | None:
    if is_traced(leaf):
        return None
    values = np.asarray(leaf, float)
    return values if np.isfinite(values).all() else None
