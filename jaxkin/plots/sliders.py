"""A slider for each active coordinate. The page's own script, `sliders.js`, closes the loops."""

import json
from collections.abc import Sequence
from importlib import resources

import numpy as np

from jaxkin.building.tree import Tree, homogeneous
from jaxkin.model.mechanism import Mechanism


def sliders(mechanism: Mechanism, first_trace: int, bodies: Sequence[np.ndarray]) -> str:
    """The panel and its script, which move the figure's traces from `first_trace` on.

    Args:
        bodies: for each of those traces, what carries each point: a joint, `WORLD`, or the rod of
            a closure, whose numbers follow those of the joints.
    """
    topology, tree = mechanism.topology, Tree(mechanism, range(len(mechanism.topology.joints)))
    reference, scale = np.asarray(mechanism.reference), float(mechanism.length_scale)
    # Without a limit, a hinge goes half a turn either way, and a slide the mechanism's own length.
    reach = np.outer(np.where(topology.slides, scale, np.pi), [-1, 1]) + reference[:, None]
    limits = np.where(np.isfinite(mechanism.position_limits), mechanism.position_limits, reach)
    ends = homogeneous(*map(np.asarray, (mechanism.closure_position, mechanism.closure_quaternion)))
    factors = iter(np.asarray(mechanism.coupling_coefficients).tolist())
    model = {
        "names": topology.coordinates,
        "active": topology.active,
        "slides": topology.slides,
        "reference": reference,
        "zero": mechanism.zero,
        "ranges": np.sort(np.c_[limits, reference])[:, [0, 2]],
        "scale": scale,
        "rates": tree.rates,
        "joints": [
            {"parent": joint.parent, "at": at[:3], "coordinates": [*joint.coordinates]}
            for joint, at in zip(topology.joints, tree.fixed, strict=True)
        ],
        "closures": [
            {"kind": closure.kind, "joints": closure.joints, "at": at[:, :3]}
            for closure, at in zip(topology.closures, ends, strict=True)
        ],
        "couplings": [[[*term, next(factors)] for term in own.terms] for own in topology.couplings],
        "firstTrace": first_trace,
        "bodies": bodies,
    }
    # With `<` as an escape, no name can close the script element.
    text = json.dumps(model, default=lambda array: np.asarray(array).tolist()).replace(
        "<", "\\u003c"
    )
    script = resources.files(__package__).joinpath("sliders.js").read_text(encoding="utf-8")
    return f'<form id="sliders"></form>\n<script>\nconst model = {text};\n{script}</script>'
