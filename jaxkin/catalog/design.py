"""What the built-in mechanisms share: one Topology each, whatever their dimensions."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, ParamSpec

import numpy as np

from jaxkin.building import Builder
from jaxkin.building.bodies import rod
from jaxkin.building.values import Numbers, known, namespace, numbers
from jaxkin.errors import JaxkinError
from jaxkin.model.mechanism import Mechanism

Dimensions = ParamSpec("Dimensions")
X, Y, Z = np.eye(3)
THIRDS = np.radians([0.0, 120.0, 240.0])


class Design(NamedTuple):
    """A described mechanism, and a closed configuration that is a formula of its dimensions."""

    builder: Builder
    motors: Sequence[str] | None = None
    reference: Mapping[str, Numbers] | None = None


def catalogued(describe: Callable[Dimensions, Design]) -> Callable[Dimensions, Mechanism]:
    """Build a design like the one with default dimensions, which is analysed once."""

    @functools.cache
    def default() -> Mechanism:
        design = describe()  # type: ignore[call-arg]
        return design.builder.build(motors=design.motors, guess=design.reference)

    @functools.wraps(describe)
    def build(*args: Dimensions.args, **kwargs: Dimensions.kwargs) -> Mechanism:
        try:
            design = describe(*args, **kwargs)
            builder = design.builder
            guess = dict.fromkeys(builder.coordinates, 0.0) | dict(design.reference or {})
            return builder.build(like=default(), guess=guess)
        except JaxkinError as error:
            raise JaxkinError(f"{describe.__name__}: {error}") from None

    build.__signature__ = inspect.signature(describe).replace(  # type: ignore[attr-defined]
        return_annotation=Mechanism
    )
    return build


def require(margin: Numbers, problem: str) -> Numbers:
    """`margin`, which must be positive wherever its value is known."""
    plain = known(margin)
    if plain is not None and not (plain > 0).all():
        raise JaxkinError(problem)
    return margin


def lengths(**named: Numbers) -> list[Numbers]:
    """Each value as one positive number."""
    return [
        require(numbers(value, name, ()), f"{name} must be positive")
        for name, value in named.items()
    ]


def masses(**named: Numbers) -> list[Numbers]:
    """Each value as one number, which may be zero but not negative."""
    values = {name: numbers(value, name, ()) for name, value in named.items()}
    for name, value in values.items():
        require(1.0 * (value >= 0), f"{name} must not be negative")
    return list(values.values())


def add_rod(builder: Builder, frame: str, mass: Numbers, span: Numbers) -> None:
    """Fix a thin, uniform rod to a frame, from its origin to `span`."""
    builder.body(frame, **rod(mass, span)._asdict())


def heading(angle: Numbers) -> Numbers:
    """The unit vector at `angle` from x, in the xy plane."""
    xp = namespace(angle)
    return xp.cos(angle) * X + xp.sin(angle) * Y


def corner(first: Numbers, second: Numbers, opposite: Numbers, problem: str) -> Numbers:
    """The angle between two sides of a triangle."""
    cosine = (first**2 + second**2 - opposite**2) / (2 * first * second)
    require(1 - cosine**2, problem)
    return namespace(cosine).arccos(cosine)
