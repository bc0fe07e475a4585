"""Each order of a log or a plan over time, against its limits."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import IO, Any, Literal, NamedTuple

import numpy as np

from jaxkin.errors import JaxkinError, import_extra, listing
from jaxkin.logs.limits import Effort, Limit, Subject, effort_name, effort_unit
from jaxkin.logs.trace import Trace, unit_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning import Peak, Plan
from jaxkin.planning.limits import derivative_name
from jaxkin.planning.terms import CLEARANCE

FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")

_BINS = 2000
_MOST_IN_LEGEND = 12
LIMIT, _FAILED, _UNSURE = "#c1121f", "#f4a6a6", "#e9e9e9"
# With more waypoints than this, their marks would hide the curves.
MOST_MARKS = 100
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c564b", "#7f7f7f", "#6a3d9a")
_IN_KEY = ("limit", "measured")
_LEGEND = {"fontsize": 7, "handlelength": 1.2, "loc": "upper left", "bbox_to_anchor": (1, 1)}
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 6),
    "svg.fonttype": "none",
}


class Curve(NamedTuple):
    """Values over time, with the levels that they must not pass, and any `measured` ones."""

    label: str
    time: np.ndarray
    values: np.ndarray
    colour: str
    limits: Sequence[float] = ()
    measured: np.ndarray | None = None


class Route(NamedTuple):
    """The places of a frame's point along a plan, and at its waypoints."""

    frame: str
    places: np.ndarray
    waypoints: np.ndarray


class Panel(NamedTuple):
    title: str
    unit: str
    curves: Sequence[Curve]


def image_format(path: str) -> str:
    """The format that a file's name asks for. Raises if it is unknown or cannot be drawn."""
    suffix = os.path.splitext(path)[1].lower().lstrip(".")
    if suffix not in FORMATS:
        raise JaxkinError(f"{path}: a plot's name must end in one of {listing(FORMATS)}")
    _matplotlib()
    return suffix


def _matplotlib(module: str = "") -> ModuleType:
    return import_extra(f"matplotlib{module}", "plot", "--plot")


def thinned(values: np.ndarray, bins: int = _BINS) -> np.ndarray:
    """The rows to draw: in each bin the least, the largest and one that failed."""
    size = -(-len(values) // bins)
    if size <= 2:
        return np.arange(len(values))
    table = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    failed = np.isnan(table)
    picks = [
        np.where(failed, np.inf, table).argmin(axis=1),
        np.where(failed, -np.inf, table).argmax(axis=1),
        failed.argmax(axis=1),
    ]
    rows = size * np.arange(len(table)) + np.array(picks)
    return np.unique(np.r_[rows.ravel(), len(values) - 1].clip(max=len(values) - 1))


def _spans(time: np.ndarray, mask: np.ndarray) -> list[tuple[float, float]]:
    """The (start, length) of each run of marked rows, wide enough to be seen."""
    least = np.ptp(time) / 500 or 1e-3
    marked = time[mask]
    if not len(marked):
        return []
    breaks = np.flatnonzero((np.diff(marked) > least) & (np.diff(np.flatnonzero(mask)) > 1))
    starts, ends = marked[np.r_[0, breaks + 1]], marked[np.r_[breaks, -1]]
    return list(zip(starts - least / 2, ends - starts + least, strict=True))


def _draw_panel(axes: Any, panel: Panel, gaps: np.ndarray) -> dict[str, Any]:
    """Draws, and returns the lines by label."""
    lines = {}
    shared = len({tuple(curve.limits) for curve in panel.curves if curve.limits}) == 1
    for curve in panel.curves:
        rows = thinned(curve.values)
        time, values = curve.time[rows], curve.values[rows]
        cuts = np.searchsorted(time, gaps)
        (lines[curve.label],) = axes.plot(
            np.insert(time, cuts, gaps),
            np.insert(values, cuts, np.nan),
            color=curve.colour,
            linewidth=1.1,
            marker="." if len(rows) < 30 else None,
        )
        if curve.measured is not None:
            rows, faint = thinned(curve.measured), {"alpha": 0.35, "markersize": 2, "zorder": 1}
            dots = curve.time[rows], curve.measured[rows], "."
            axes.plot(*dots, color=curve.colour, label="measured", **faint)
        for level in filter(np.isfinite, curve.limits):
            colour = LIMIT if shared else curve.colour
            axes.axhline(level, color=colour, linestyle="--", linewidth=0.9, label="limit")
    if all(len(curve.limits) == 1 and (curve.values >= 0).all() for curve in panel.curves):
        axes.update_datalim([(panel.curves[0].time[0], 0)])
    axes.set_title(panel.title, loc="left", fontsize=9)
    axes.set_ylabel(panel.unit)
    axes.grid(alpha=0.25)
    axes.margins(x=0)
    return lines


def _draw_route(figure: Any, route: Route) -> None:
    """To scale, from the side along which it moves most, and from above."""
    along = int(np.argmax(np.ptp(route.places[:, :2], axis=0)))
    views = {"from the side": (along, 2), "from above": (0, 1)}
    for axes, (view, pair) in zip(figure.subplots(1, 2), views.items(), strict=True):
        axes.plot(*route.places[:, pair].T, color=COLOURS[0], linewidth=1.1)
        axes.plot(*route.waypoints[:, pair].T, ".", color="0.3")
        axes.set_title(printable(f"{route.frame} path {view}"), loc="left", fontsize=9)
        axes.set(xlabel=f"{'xyz'[pair[0]]} (m)", ylabel=f"{'xyz'[pair[1]]} (m)")
        axes.set_aspect("equal", "datalim")
        axes.grid(alpha=0.25)


def _legend(axes: Any, lines: dict[str, Any]) -> None:
    labels = [printable(label) for label in lines]
    if len(labels) <= _MOST_IN_LEGEND:
        # Labels are set afterwards, as Matplotlib drops one that starts with an underscore.
        legend = axes.legend(lines.values(), ["-"] * len(labels), **_LEGEND)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)


def printable(text: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= 70 else text[:67] + "..."


@contextlib.contextmanager
def drawing(stream: IO[bytes], suffix: str, size: tuple[float, float]) -> Iterator[Any]:
    """A figure of this size in inches, which is then written."""
    with _matplotlib().rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = _matplotlib(".figure").Figure(figsize=size, layout="constrained")
        yield figure
        figure.savefig(stream, format=suffix, dpi=110)


def _save(
    stream: IO[bytes], suffix: str, title: str, columns: Sequence[Any], **options: Any
) -> None:
    height = 1.65 * max(map(len, columns)) + 0.9 + 2.2 * (options.get("route") is not None)
    with drawing(stream, suffix, (max(4.4 * len(columns), 7), height)) as figure:
        _draw_grid(figure, title, columns, **options)


def _draw_grid(
    figure: Any,
    title: str,
    columns: Sequence[Sequence[Panel | None]],
    *,
    bands: Sequence[tuple[str, str, list[tuple[float, float]]]] = (),
    marks: Iterable[float] = (),
    gaps: Sequence[float] = (),
    route: Route | None = None,
) -> None:
    """A grid of panels over one time axis, with labelled bands and dotted marks across them.

    A `route` is drawn above them.
    """
    rows, marks = max(map(len, columns)), list(marks)
    below = figure
    if route is not None:
        above, below = figure.subfigures(2, height_ratios=[2.2, 1.65 * rows])
        _draw_route(above, route)
    grid = below.subplots(rows, len(columns), sharex=True, squeeze=False)
    key = {}
    for column, stack in zip(columns, grid.T, strict=True):
        named: set[str] = set()
        for axes, panel in zip(stack, [*column, *[None] * rows], strict=False):
            if panel is None:
                axes.set_visible(False)
                continue
            lines = _draw_panel(axes, panel._replace(title=printable(panel.title)), np.array(gaps))
            if len(lines) > 1 and not named.issuperset(lines):
                _legend(axes, lines)
                named.update(lines)
            across = axes.get_xaxis_transform()
            for label, colour, spans in bands:
                if spans:
                    key[label] = axes.broken_barh(
                        spans, (0, 1), transform=across, color=colour, linewidth=0, zorder=0
                    )
            if marks:
                key["waypoint"] = axes.vlines(
                    marks, 0, 1, transform=across, color="0.6", linestyle=":", linewidth=0.8
                )
            key |= {line.get_label(): line for line in axes.lines if line.get_label() in _IN_KEY}
        stack[len(column) - 1].set_xlabel("time (s)")
        stack[len(column) - 1].tick_params(labelbottom=True)
    figure.suptitle(printable(title))
    if key:
        figure.legend(key.values(), key, loc="outside lower center", ncols=4, frameon=False)


def _units(order: int, slides: Iterable[bool]) -> str:
    return ", ".join(unit_of(order, "m" if slide else "rad") for slide in sorted(set(slides)))


def trace_panels(
    mechanism: Mechanism, trace: Trace, limits: Sequence[Limit]
) -> list[list[Panel | None]]:
    """Columns for the point, the angular jet if the frame turns, the joints, and any efforts."""
    time, topology, measured = trace.log.time, mechanism.topology, trace.log.efforts

    def levels(subject: Subject, order: int) -> list[float]:
        chosen = [limit for limit in limits if limit[:2] == (subject, order)]
        signed = not isinstance(subject, str)
        return [level for limit in chosen for level in (limit.lower, limit.upper)[not signed :]]

    def title(subject: str, order: int) -> str:
        estimated = " (estimated)" if trace.log.estimated[: order + 1].any() else ""
        return f"{subject} {derivative_name(order)}{estimated}"

    def vector(
        subject: Literal["point", "angular"], base: str, order: int, values: np.ndarray
    ) -> Panel:
        curves = [Curve(axis, time, values[:, i], COLOURS[i]) for i, axis in enumerate("xyz")]
        if order:
            norm = np.linalg.norm(values, axis=1)
            curves.append(Curve("norm", time, norm, "black", levels(subject, order)))
        return Panel(title(subject, order), unit_of(order, base), curves)

    def joints(order: int) -> Panel:
        shown = [*topology.active, *(index for index in limited if index not in topology.active)]
        curves = [
            Curve(
                mechanism.coordinates[index],
                time,
                trace.log.jets[:, order, place]
                if index in topology.active
                else trace.coordinates[:, order, trace.kept.index(index)],
                COLOURS[place % len(COLOURS)],
                levels(index, order),
            )
            for place, index in enumerate(shown)
        ]
        unit = _units(order, (topology.slides[index] for index in shown))
        return Panel(title("joint", order), unit, curves)

    def efforts(order: int, values: np.ndarray) -> Panel:
        curves = [
            Curve(
                mechanism.coordinates[index],
                time,
                values[:, place],
                COLOURS[place % len(COLOURS)],
                levels(Effort(index), order),
                measured[:, place] if measured is not None and order == 2 else None,
            )
            for place, index in enumerate(topology.active)
        ]
        units = {effort_unit(order, topology.slides[index]) for index in topology.active}
        return Panel(effort_name(order).replace("_", " "), ", ".join(sorted(units)), curves)

    limited = sorted({limit.subject for limit in limits if isinstance(limit.subject, int)})
    orders = range(trace.order + 1)
    columns: list[list[Panel | None]] = [
        [vector("point", "m", n, trace.point[:, n]) for n in orders]
    ]
    turns = trace.order and (np.abs(trace.angular[:, 0]) > 1e-9).any()
    if turns or any(limit.subject == "angular" for limit in limits):
        parts = zip("xyzw", np.roll(trace.quaternion, -1, axis=1).T, COLOURS, strict=False)
        curves = [Curve(label, time, values, colour) for label, values, colour in parts]
        angular = [vector("angular", "rad", n, trace.angular[:, n - 1]) for n in orders[1:]]
        columns.append([Panel("orientation", "quaternion", curves), *angular])
    columns.append([joints(n) for n in orders])
    if trace.effort is not None:
        panels, errors = [efforts(n, trace.effort[:, n - 2]) for n in orders[2:]], None
        if measured is not None:
            left = [
                Curve(own.label, time, own.measured - own.values, own.colour)
                for own in panels[0].curves
            ]
            errors = Panel("effort, measured less predicted", panels[0].unit, left)
        columns.append([None, errors, *panels])
    return columns


def plot_trace(
    stream: IO[bytes],
    suffix: str,
    title: str,
    mechanism: Mechanism,
    trace: Trace,
    limits: Sequence[Limit] = (),
) -> None:
    """Draw each order of a log, with its limits, failed rows, and the unsure ends of estimates."""
    time = trace.log.time
    bands = [
        ("near an end: estimates are less sure", _UNSURE, _spans(time, trace.log.near_end)),
        ("failed samples", _FAILED, _spans(time, trace.status != 0)),
    ]
    gaps = [(time[first - 1] + time[first]) / 2 for first, _ in trace.log.segments[1:]]
    _save(stream, suffix, title, trace_panels(mechanism, trace, limits), bands=bands, gaps=gaps)


def plan_panels(peaks: Iterable[Peak]) -> list[Panel]:
    """A panel for each limited quantity, from a plan's peaks."""
    groups: dict[tuple[bool, bool, int, str, str, str], dict[str, Curve]] = {}
    colours: dict[str, str] = {}
    for peak in peaks:
        is_norm = peak.kind == "norm"
        alone = peak.subject if is_norm or peak.quantity == CLEARANCE else ""
        key = not peak.unit, is_norm, peak.order, peak.quantity, peak.unit, alone
        curves = groups.setdefault(key, {})
        colour = colours.setdefault(peak.subject, COLOURS[len(colours) % len(COLOURS)])
        levels = [-peak.limit, peak.limit] if peak.kind == "magnitude" else [peak.limit]
        label = peak.subject + (" ({} to {})".format(*peak.between) if peak.between else "")
        levels += curves[label].limits if label in curves else []
        curves[label] = Curve(
            label, np.asarray(peak.times), np.asarray(peak.values), colour, levels
        )
    return [
        Panel(
            f"{alone or (next(iter(curves)) if len(curves) == 1 else 'joint')} {name}",
            unit,
            [*curves.values()],
        )
        for (*_, name, unit, alone), curves in sorted(groups.items())
    ]


def plot_plan(
    stream: IO[bytes], suffix: str, title: str, plan: Plan, route: Route | None = None
) -> None:
    """Draw each limited quantity of a plan against its limit, under the tool's path."""
    panels = plan_panels(plan.peaks)
    if not panels:
        raise JaxkinError("--plot draws a plan against its limits, and this plan has none")
    rows = -(-len(panels) // (1 if len(panels) <= 4 else 2 if len(panels) <= 10 else 3))
    columns = [panels[start : start + rows] for start in range(0, len(panels), rows)]
    marks = np.asarray(plan.times)[1:-1].tolist() if len(plan.times) <= MOST_MARKS else []
    _save(stream, suffix, title, columns, marks=marks, route=route)
