"""`jaxkin plan`."""

import argparse
import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxkin.cli.console import Exit, Outputs, say, table_destination
from jaxkin.kinematics.forward import track
from jaxkin.logs.progress import progress_bar
from jaxkin.planning import EffortLimits, Plan, PointLimits
from jaxkin.plots.curves import MOST_MARKS, Route, image_format, plot_plan
from jaxkin.plots.drives import plot_drives
from jaxkin.sizing import size_drives
from jaxkin.tasks import Task, load_task, save_plan
from jaxkin.tasks.trajectory_file import trajectory_form, write_trajectory


@contextlib.contextmanager
def _progress(what: str, **options: Any) -> Iterator[Callable[[int, int], None]]:
    with progress_bar(what, 1, **options) as bar:

        def advance(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield advance


def _route(task: Task, plan: Plan) -> Route:
    """Of the point that the waypoints place, or else one that is limited, or the last frame."""
    mechanism, options = task.mechanism, task.options
    tools = [(x.frame, x.point) for x in task.limits if isinstance(x, PointLimits)]
    tools.append((mechanism.frames[-1], (0, 0, 0)))
    frame, point = (
        (options["frame"], options.get("point", (0, 0, 0))) if options.get("frame") else tools[0]
    )
    marks = np.asarray(plan.times)[:: 1 if len(plan.times) <= MOST_MARKS else len(plan.times) - 1]
    times = np.union1d(np.linspace(0, plan.duration, max(1000, 4 * len(plan.spline.jets))), marks)
    places = np.asarray(track(mechanism, plan.sample(times, 0), frame).point(point))[:, 0]
    return Route(frame, places, places[np.searchsorted(times, marks)])


def run(arguments: argparse.Namespace) -> Exit:
    suffix = arguments.plot and image_format(arguments.plot)
    sizing_suffix = arguments.sizing and image_format(arguments.sizing)
    paths = {"--plot": arguments.plot, "--sizing": arguments.sizing, "--save": arguments.save}
    output = table_destination(arguments.output, any(paths.values()))
    form = trajectory_form(output or "")
    with Outputs({"-o": output} | paths) as outputs:
        samples, picture = outputs.open("-o"), outputs.open("--plot", binary=True)
        drives, task = outputs.open("--sizing", binary=True), load_task(arguments.task)
        with _progress("planning", delay=0) as advance:
            plan = task.run(progress=advance)
        reports = [plan.report()]
        if drives or any(isinstance(limit, EffortLimits) for limit in task.limits):
            sizing = size_drives(task.mechanism, plan, task.limits)
            reports.append(sizing.report())
            if drives:
                plot_drives(drives, sizing_suffix, sizing.drives)
        if picture:
            title = f"{os.path.basename(arguments.task)}: {float(plan.duration):.4g} s"
            plot_plan(picture, suffix, title, plan, _route(task, plan))
        if samples:
            with _progress("writing") as advance:
                options = arguments.rate, arguments.order, arguments.joint_names or None
                write_trajectory(samples, form, plan, *options, arguments.knots, advance)
        if arguments.save:
            save_plan(plan, arguments.save)
    say("\n\n".join(reports), outputs.report_stream)
    return Exit.OK
