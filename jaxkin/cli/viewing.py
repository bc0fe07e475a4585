"""`jaxkin view`."""

import argparse
import dataclasses
from pathlib import Path

from jaxkin.cli.clearances import shapes_and_scene
from jaxkin.cli.console import Exit, Outputs, say
from jaxkin.cli.inputs import (
    DEFAULT_ORDER,
    frame_of,
    mechanism_of,
    modes_of,
    outermost_frame,
    trace_of,
)
from jaxkin.cli.limit_options import parse_order
from jaxkin.errors import JaxkinError
from jaxkin.model.mechanism import Mechanism
from jaxkin.plots import scene


def _in_mode(mechanism: Mechanism, frame: str, number: int) -> Mechanism:
    modes = modes_of(mechanism, frame)
    if not 1 <= number <= len(modes.hits):
        raise JaxkinError(
            f"--mode {number}: {len(modes.hits)} mode(s) of {frame!r} were found, numbered from 1"
        )
    return dataclasses.replace(mechanism, reference=modes.coordinates[number - 1, 0])


def run(arguments: argparse.Namespace) -> Exit:
    scene.plotly()
    title = Path(arguments.model).name
    output = f"{Path(arguments.model).stem}.html" if arguments.output is None else arguments.output
    colour = parse_order(arguments.color) if arguments.color else 0
    order = max(DEFAULT_ORDER, colour) if arguments.order is None else arguments.order
    if order < max(colour, 1):
        raise JaxkinError(f"colouring the path needs --order {max(colour, 1)} or more")
    with Outputs({"-o": output}) as outputs:
        stream = outputs.open("-o")
        assert stream is not None
        mechanism = mechanism_of(arguments)
        frame, trace = frame_of(arguments, mechanism, outermost_frame(mechanism)), None
        shapes, obstacles = shapes_and_scene(arguments, mechanism)
        if arguments.mode is not None:
            mechanism = _in_mode(mechanism, frame, arguments.mode)
            title += f" in mode {arguments.mode}"
        if arguments.trajectory is not None:
            trace = trace_of(arguments, mechanism, frame, order, range(len(mechanism.coordinates)))
            title += f" along {Path(arguments.trajectory).name}"
        stream.write(scene.page(title, mechanism, trace, colour or order, shapes, obstacles))
    say(f"wrote {output}", outputs.report_stream)
    return Exit.OK
