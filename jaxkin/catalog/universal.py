"""The arms of Universal Robots, from the maker's nominal DH tables, limits and masses."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxkin.building import Builder
from jaxkin.building.values import Numbers, numbers
from jaxkin.catalog import published
from jaxkin.catalog.design import Design, catalogued
from jaxkin.model.mechanism import Mechanism

_RIGHT = np.pi / 2
_DESCRIPTION = """The Universal Robots {model}, from its standard DH table, with limits and masses.

Coordinates joint1 to joint6; frames link1 to link6, "flange" and "tool". In the reference the
elbow is up and the tool points down.

Args:
    a, d, alpha, theta: the table's columns.
    tool: the tool's placement in the flange.
"""


def _arm(
    model: str,
    *,
    a: Numbers,
    d: Numbers,
    degrees_per_second: Sequence[int],
    torques: Sequence[int],
    links: Sequence[published.Link],
    last_turns: float = 1.0,
) -> Callable[..., Mechanism]:
    """The catalogue's function for one model, whose table gives the default dimensions.

    The maker's ROS description keeps the elbow within half a turn, where the arm meets itself.
    """

    def describe(
        *,
        a: Numbers = a,
        d: Numbers = d,
        alpha: Numbers = (_RIGHT, 0, 0, _RIGHT, -_RIGHT, 0),
        theta: Numbers = 0.0,
        tool: Numbers = (0, 0, 0),
    ) -> Design:
        builder = Builder()
        last = builder.dh(
            a=numbers(a, "a", (6,)),
            d=d,
            alpha=alpha,
            theta=theta,
            limits=np.outer([1, 1, 0.5, 1, 1, last_turns], [-2 * np.pi, 2 * np.pi]).tolist(),
            velocity_limits=np.radians(degrees_per_second).tolist(),
        )
        published.add_links(builder, links, torques)
        builder.frame("tool", parent=builder.frame("flange", parent=last), at=tool)
        ready = np.array([0, -1, 1, -1, -1, 0]) * _RIGHT
        return Design(builder, reference=dict(zip(builder.coordinates, ready, strict=True)))

    describe.__name__ = describe.__qualname__ = model.lower()
    describe.__doc__ = _DESCRIPTION.format(model=model)
    return catalogued(describe)


ur5 = _arm(
    "UR5",
    a=(0, -0.425, -0.39225, 0, 0, 0),
    d=(0.089159, 0, 0, 0.10915, 0.09465, 0.0823),
    degrees_per_second=[180] * 6,
    torques=[150, 150, 150, 28, 28, 28],
    links=published.UR5,
)
ur3e = _arm(
    "UR3e",
    a=(0, -0.24355, -0.2132, 0, 0, 0),
    d=(0.15185, 0, 0, 0.13105, 0.08535, 0.0921),
    degrees_per_second=[180, 180, 180, 360, 360, 360],
    torques=[54, 54, 28, 9, 9, 9],
    links=published.UR3E,
    last_turns=np.inf,
)
ur5e, ur7e = (
    _arm(
        model,
        a=(0, -0.425, -0.3922, 0, 0, 0),
        d=(0.1625, 0, 0, 0.1333, 0.0997, 0.0996),
        degrees_per_second=[180] * 6,
        torques=[150, 150, 150, 28, 28, 28],
        links=published.UR5E,
    )
    for model in ("UR5e", "UR7e")
)
ur10e, ur12e = (
    _arm(
        model,
        a=(0, -0.6127, -0.57155, 0, 0, 0),
        d=(0.1807, 0, 0, 0.17415, 0.11985, 0.11655),
        degrees_per_second=[120, 120, 180, 180, 180, 180],
        torques=[330, 330, 150, 54, 54, 54],
        links=published.UR10E,
    )
    for model in ("UR10e", "UR12e")
)
ur16e = _arm(
    "UR16e",
    a=(0, -0.4784, -0.36, 0, 0, 0),
    d=(0.1807, 0, 0, 0.17415, 0.11985, 0.11655),
    degrees_per_second=[120, 120, 180, 180, 180, 180],
    torques=[330, 330, 150, 54, 54, 54],
    links=published.UR16E,
)
