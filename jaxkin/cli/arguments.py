"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from jaxkin.cli import describing, evaluating, exporting, identifying, planning, viewing
from jaxkin.errors import JaxkinError
from jaxkin.logs.options import TIME_UNITS
from jaxkin.model.topology import MAX_ORDER
from jaxkin.version import installed_version


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        # Before Python 3.13, argparse takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise JaxkinError(f"{message}. See `{self.prog} --help`")


def _checked(convert: Callable[[str], Any], accepts: Callable[[Any], bool], what: str) -> Any:
    def parse(text: str) -> Any:
        try:
            if accepts(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {what}, found {text!r}")

    return parse


def _named_number(text: str) -> tuple[str, float | None]:
    name, equals, value = text.rpartition("=")
    return (name, _number(value)) if equals else (text, None)


def _scale(text: str) -> tuple[str, tuple[float, float]]:
    name, _, numbers = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected JOINT=FACTOR[,OFFSET], found {text!r}")
    factor, comma, offset = numbers.partition(",")
    return name, (_number(factor), _number(offset) if comma else 0.0)


_number = _checked(float, math.isfinite, "a number")
_positive = _checked(float, lambda value: 0 < value < math.inf, "a positive number")
_order = _checked(int, lambda value: 0 <= value <= MAX_ORDER, f"an order from 0 to {MAX_ORDER}")
_whole = _checked(int, lambda value: 0 <= value < 2**31, "a whole number from 0")
_setting = _checked(_named_number, lambda pair: pair[1] is not None, "NAME=NUMBER")
_pair = _checked(
    lambda text: re.split(":?=", text, maxsplit=1), lambda p: len(p) == 2, "NAME=VALUE"
)


def _several(group: Any, *names: str, **options: Any) -> None:
    """An option that takes one or more values, and may be repeated."""
    group.add_argument(*names, nargs="+", action="extend", default=[], **options)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a URDF, xacro, SDF, MJCF or YAML file, or a catalogue name"
    )
    group = parser.add_argument_group("the model")
    _several(group, "--active", metavar="NAME", help="the driven coordinates, in order")
    group.add_argument("--keyframe", metavar="NAME", help="assemble from this MJCF keyframe")
    _several(
        group,
        "--guess",
        type=_setting,
        metavar="NAME=VALUE",
        help="assemble from these coordinates",
    )
    _several(group, "--arg", type=_pair, metavar="NAME=VALUE", help="an argument of a xacro file")


def _add_frame(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--frame", help="the link, body or site to follow (default: `tool` or `platform`)")
    add(
        "--point",
        nargs=3,
        type=_number,
        default=(0.0, 0.0, 0.0),
        metavar=("X", "Y", "Z"),
        help="the point to follow, in metres in the frame's axes (default: its origin)",
    )
    add("--order", type=_order, metavar="N", help="the highest derivative (default: 4, snap)")


def _add_trajectory(parser: argparse.ArgumentParser, **options: Any) -> None:
    parser.add_argument(
        "trajectory",
        metavar="TRAJECTORY",
        help="a text table, a ROS bag or export, Parquet, a LeRobot folder, a workbook, NPY or NPZ",
        **options,
    )
    group = parser.add_argument_group("the log")
    add = group.add_argument
    add(
        "--cutoff",
        type=_positive,
        metavar="HZ",
        help="smoothing: suppress what is faster (default: chosen from the data)",
    )
    _several(
        group,
        "--map",
        type=_pair,
        metavar="JOINT=COLUMN",
        help="the column of a joint's positions; or as in elbow_vel=dq2 or elbow_effort=tau2",
    )
    _several(
        group,
        "--hold",
        type=_named_number,
        metavar="JOINT[=VALUE]",
        help="keep a joint that the log lacks still; `*` matches any letters",
    )
    add("--time-column", metavar="COLUMN", help="the column of the time stamps")
    add("--time-unit", choices=list(TIME_UNITS), help="the unit of the time stamps")
    add("--rate", type=_positive, metavar="HZ", help="rows per second, instead of time stamps")
    add("--max-gap", type=_positive, metavar="SECONDS", help="the longest step that a fit bridges")
    add("--positions-only", action="store_true", help="ignore the log's own derivatives")
    add("--as-given", action="store_true", help="check and mend no row, stamp or derivative")
    add("--topic", help="the topic of a bag")
    add("--sheet", help="the sheet of a workbook")
    add("--episode", type=_whole, metavar="N", help="read only this episode of a data set")
    _several(
        group,
        "--scale",
        type=_scale,
        metavar="JOINT=FACTOR[,OFFSET]",
        help="what turns a joint's values into radians or metres, or a JOINT_effort's into N m or "
        "N; `*` matches any letters",
    )
    add("--sort", action="store_true", help="put the rows in order of time")
    unit = group.add_mutually_exclusive_group().add_argument
    unit("--degrees", action="store_true", default=None, help="the log's angles are in degrees")
    unit(
        "--radians",
        action="store_false",
        default=None,
        dest="degrees",
        help="they are in radians, however large",
    )


def _add_shapes(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("shapes and obstacles").add_argument
    add(
        "--shapes",
        nargs="?",
        const="",
        metavar="SOURCE",
        help="the links' shapes: a model file (default: MODEL), skeleton=RADIUS for a stick "
        "figure, or a task file with a clearance, which gives the scene too",
    )
    add("--srdf", metavar="FILE", help="the pairs of links to skip")
    add("--scene", metavar="SCENE.yaml", help="the obstacles, as a MoveIt planning scene")


def _add_results(parser: argparse.ArgumentParser, plot: str) -> None:
    parser.add_argument(
        "-o", "--output", metavar="OUT.csv", help="write the table; `-` is standard output"
    )
    parser.add_argument("--plot", metavar="OUT.png", help=f"draw {plot}, as PNG, SVG or PDF")


def build_parser() -> argparse.ArgumentParser:
    """The parser, whose result holds the command's function as `run`."""
    parser = _Parser(
        prog="jaxkin",
        description="Velocity, acceleration, jerk, snap and beyond, of open and closed mechanisms.",
        epilog="Exit codes: 0 success, 1 a limit or a check failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"jaxkin {installed_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[argparse.Namespace], int], purpose: str) -> Any:
        child = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        child.set_defaults(run=run)
        return child

    info = command(
        "info", describing.info, "list a model's coordinates, loops, mobility and frames"
    )
    _add_model(info)
    info.add_argument("--modes", action="store_true", help="search for its assembly modes")
    info.add_argument("--frame", metavar="NAME", help="the frame whose poses tell the modes apart")

    evaluate = command(
        "eval", evaluating.run, "follow a frame along a log, through snap or any order"
    )
    _add_model(evaluate)
    _add_trajectory(evaluate)
    _add_frame(evaluate)
    _add_shapes(evaluate)
    _add_results(evaluate, "each order over time")
    evaluate.add_argument(
        "--joints", action="store_true", help="add every coordinate's jet to the table"
    )
    evaluate.add_argument(
        "--effort",
        action="store_true",
        help="add the actuators' torques or forces, and their rates, beside the log's own",
    )
    evaluate.add_argument(
        "--payload", type=_positive, metavar="KG", help="for efforts: a point mass at --point"
    )
    evaluate.add_argument(
        "--joint-forces",
        action="store_true",
        help="for efforts: count the model's damping, friction and springs",
    )
    _several(
        evaluate,
        "--limit",
        metavar="LIMIT",
        help="exit with 1 unless the log is sure to keep it: snap=500 (the point's), "
        "angular.velocity=3, "
        "joints.jerk=100, JOINT.velocity=2, joints.effort=50, clearance=0.01, `model`, "
        "or MoveIt's joint_limits.yaml",
    )

    identify = command(
        "identify", identifying.run, "fit a model's masses, rotors and losses to a log's efforts"
    )
    _add_model(identify)
    _add_trajectory(identify)
    identify.add_argument(
        "-o", "--output", required=True, metavar="OUT.yaml", help="the fitted model"
    )
    _several(
        identify,
        "--fit",
        metavar="NAME",
        help="as `friction` or `tool.mass`; `*` matches any letters (default: mass, center, "
        "inertia, rotor_inertia, damping, friction)",
    )

    plan = command("plan", planning.run, "plan a motion within limits, from a task file")
    plan.add_argument("task", metavar="TASK.yaml", help="the model, waypoints and limits")
    _add_results(plan, "each limited quantity against its limit")
    plan.add_argument(
        "--rate",
        type=_positive,
        default=500.0,
        metavar="HZ",
        help="the table's rows per second (default: 500)",
    )
    plan.add_argument(
        "--order",
        type=_order,
        metavar="N",
        help="the table's highest derivative (default: snap, or the highest limited)",
    )
    plan.add_argument(
        "--knots",
        action="store_true",
        help="also sample where the plan's polynomials meet, so that a controller follows it",
    )
    _several(
        plan, "--joint-names", metavar="NAME", help="the controller's names for the coordinates"
    )
    plan.add_argument(
        "--sizing", metavar="DRIVES.png", help="draw each drive's effort against its speed"
    )
    plan.add_argument("--save", metavar="PLAN.json", help="save the plan itself, exactly")

    check = command("check", describing.check, "compare the engine with an independent computation")
    _add_model(check)
    check.add_argument(
        "--order", type=_order, default=4, metavar="N", help="the highest derivative (default: 4)"
    )
    check.add_argument("--seed", type=_whole, default=0, help="of the random motion (default: 0)")

    view = command("view", viewing.run, "write a page that shows the mechanism moving in space")
    _add_model(view)
    _add_trajectory(view, nargs="?")
    _add_frame(view)
    _add_shapes(view)
    view.add_argument(
        "-o", "--output", metavar="OUT.html", help="the page (default: the model's name, here)"
    )
    view.add_argument(
        "--mode", type=_whole, metavar="K", help="assemble it in this mode of `info --modes`"
    )
    view.add_argument(
        "--color",
        "--colour",
        metavar="ORDER",
        help="what colours the path at first: velocity, ..., snap (default: the highest)",
    )

    export = command("export", exporting.run, "write a model or a saved plan as plain C")
    _add_model(export)
    exporting.add_arguments(export)

    for child in commands.choices.values():
        add = child.add_argument_group("the compilation cache").add_argument
        add("--cache-dir", metavar="DIR", help="keep it here (default: the user's cache directory)")
        add("--no-cache", action="store_true", help="neither read nor write it")
    return parser
