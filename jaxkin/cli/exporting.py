"""`jaxkin export`."""

import argparse
from pathlib import Path

from jaxkin.cli.console import Exit, Outputs, say
from jaxkin.cli.inputs import DEFAULT_ORDER, frame_of, mechanism_of
from jaxkin.dynamics.joints import Losses
from jaxkin.errors import JaxkinError
from jaxkin.export import Exported, export_c, export_plan_c
from jaxkin.export.answers import AXES
from jaxkin.export.files import paths_of
from jaxkin.export.mechanisms import INVERSES
from jaxkin.kinematics.position.step_control import MOST_ITERATIONS
from jaxkin.tasks import load_plan

_OF_A_MODEL = (
    *("frame", "point", "inverse", "jacobian", "effort", *Losses._fields),
    *("forward_dynamics", "transmission"),
    *("max_iterations", "active", "keyframe", "guess", "arg"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """All but those that name the model."""
    parser.epilog = "In the place of a model, MODEL may be a saved plan: a file named *.json."
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="NAME.c", help="the C file; NAME.h goes beside it")
    add("--frame", help="the link, body or site to follow (default: `tool` or `platform`)")
    add(
        "--order",
        type=int,
        default=DEFAULT_ORDER,
        metavar="N",
        help="the highest derivative (default: 4, snap)",
    )
    add("--float", action="store_true", help="compute in single precision")
    add("--name", help="what starts every C name (default: NAME)")
    add(
        "--max-iterations",
        type=int,
        metavar="N",
        help=f"the most that one call may take to assemble (default: {MOST_ITERATIONS})",
    )
    add = parser.add_argument_group("functions beside NAME_forward").add_argument
    add(
        "--point",
        nargs=3,
        type=float,
        metavar=("X", "Y", "Z"),
        help="NAME_point: the jet of this point, in metres in the frame's axes",
    )
    add(
        "--inverse",
        nargs="?",
        action="append",
        const="pose",
        choices=INVERSES,
        help="NAME_inverse, of the pose; or NAME_inverse_point. Repeat it for both",
    )
    add(
        "--jacobian",
        nargs="?",
        const="world",
        choices=AXES,
        help="NAME_jacobian, in these axes (default: world)",
    )
    add("--effort", action="store_true", help="NAME_effort: the drives' torques and forces")
    add(
        "--forward-dynamics",
        action="store_true",
        help="NAME_forward_dynamics: the motion that such efforts give",
    )
    add(
        "--transmission",
        nargs="+",
        metavar="JOINT",
        help="NAME_transmission: the maps of speeds and efforts from the motors to these joints",
    )
    for loss in Losses._fields:
        add(f"--{loss}", action="store_true", help=f"count the model's {loss} in the dynamics")


def _plan(arguments: argparse.Namespace) -> Exported:
    for option in _OF_A_MODEL:
        if getattr(arguments, option) not in (None, [], False):
            raise JaxkinError(
                f"{arguments.model} is a plan, and --{option.replace('_', '-')} is for a model. "
                "Export the model too, and pass it the plan's samples"
            )
    return export_plan_c(
        load_plan(arguments.model),
        arguments.output,
        order=arguments.order,
        single=arguments.float,
        name=arguments.name,
        model=Path(arguments.model).name,
    )


def _model(arguments: argparse.Namespace) -> Exported:
    mechanism, bound = mechanism_of(arguments), arguments.max_iterations
    return export_c(
        mechanism,
        arguments.output,
        frame=frame_of(arguments, mechanism),
        order=arguments.order,
        point=arguments.point,
        inverse=arguments.inverse or (),
        jacobian=arguments.jacobian or False,
        effort=arguments.effort,
        forward_dynamics=arguments.forward_dynamics,
        transmission=arguments.transmission or (),
        damping=arguments.damping,
        friction=arguments.friction,
        springs=arguments.springs,
        single=arguments.float,
        max_iterations=MOST_ITERATIONS if bound is None else bound,
        name=arguments.name,
        model=Path(arguments.model).name,
    )


def run(arguments: argparse.Namespace) -> Exit:
    source, header = paths_of(arguments.output)
    with Outputs({"-o": str(source), "the header": str(header)}):
        exported = (_plan if arguments.model.lower().endswith(".json") else _model)(arguments)
    say(f"wrote {source} and {header}, with {', '.join(exported.functions)}")
    say(f"a call takes at most {exported.stack_bytes} bytes of stack")
    return Exit.OK
