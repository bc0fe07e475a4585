"""One HTML page that needs no network: the mechanism moving in 3D, with a point's path."""

import base64
import html
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from jaxkin.errors import JaxkinError, import_extra
from jaxkin.logs.trace import Trace, unit_of
from jaxkin.model.mechanism import Mechanism
from jaxkin.planning.limits import derivative_name
from jaxkin.plots.curves import thinned
from jaxkin.plots.skeleton import Points, body_poses, skeleton
from jaxkin.plots.sliders import sliders
from jaxkin.plots.solids import Surface, link_surfaces, obstacle_surface
from jaxkin.proximity.scene import Scene
from jaxkin.proximity.shapes import Shapes

MOST_MOMENTS = 200

_PATH_BINS = 800
# In pixels beside the drawing, which then stays put as the legend's numbers change.
_LEGEND_WIDTH = 220
_VECTOR_LENGTH = 0.2  # of the scene's size
_SURROUNDINGS = 0.75  # how far beyond the mechanism obstacles are shown, as a share of its size
_VECTOR_COLOURS = ("#0072b2", "#009e73", "#e69f00", "#c1121f", "#6a3d9a", "#8c564b")
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data: blob:; \
script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
html, body {{ height: 100%; margin: 0; }}
body {{ display: flex; font: 13px sans-serif; }}
body > div {{ flex: 1; min-width: 0; }}
form {{ width: 220px; padding: 50px 16px; overflow: auto; overflow-wrap: anywhere; }}
input {{ width: 100%; margin: 4px 0 12px; }}
</style>
</head>
<body>
{figure}
{sliders}
</body>
</html>
"""


def plotly() -> ModuleType:
    """Plotly's input and output module, or an error that names the extra."""
    return import_extra("plotly.io", "view", "jaxkin view")


def _text(name: str) -> str:
    """A name that Plotly will show as it is: it reads tags, and `$...$` as mathematics."""
    return html.escape(name, quote=False).replace("$", "&#36;")


def _numbers(values: np.ndarray) -> list[float | None]:
    """Seven digits, which a screen cannot tell from more. None breaks a line."""
    return [float(f"{value:.7g}") if np.isfinite(value) else None for value in values.tolist()]


def _at(points: np.ndarray) -> dict[str, Any]:
    return {"type": "scatter3d"} | {axis: _numbers(points[:, i]) for i, axis in enumerate("xyz")}


def _along(segments: np.ndarray) -> dict[str, Any]:
    apart = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return _at(apart.reshape(-1, 3))


def _lines(name: str, colour: str, width: float) -> dict[str, Any]:
    line = {"color": colour, "width": width}
    return {"name": name, "mode": "lines", "line": line, "hoverinfo": "skip"}


def _markers(name: str, names: Sequence[str], **marker: Any) -> dict[str, Any]:
    labels = [_text(each) for each in names]
    return {"name": name, "mode": "markers", "marker": marker, "text": labels, "hoverinfo": "text"}


def _vertices(points: np.ndarray) -> dict[str, Any]:
    """As Plotly's typed arrays, which take half the room of decimals."""
    columns = (base64.b64encode(own.astype("<f4").tobytes()).decode() for own in points.T)
    typed = {axis: {"dtype": "f4", "bdata": own} for axis, own in zip("xyz", columns, strict=True)}
    return {"type": "mesh3d"} | typed


def _meshes(
    group: str, surfaces: Sequence[tuple[str, Surface]], **style: Any
) -> list[dict[str, Any]]:
    """The styles of surfaces that share one entry in the legend, each under its own name."""
    style |= {"name": group, "legendgroup": group, "hoverinfo": "text"}
    return [
        style
        | {"text": _text(name), "showlegend": index == 0}
        | dict(zip("ijk", surface.triangles.T.tolist(), strict=True))
        for index, (name, surface) in enumerate(surfaces)
    ]


def _obstacles(
    scene: Scene, points: np.ndarray, size: float
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Their layers, and the points to show, which take in the obstacles near these `points`."""
    low, high = points.min(axis=0) - _SURROUNDINGS * size, points.max(axis=0) + _SURROUNDINGS * size
    centre, width = (low + high) / 2, float(np.linalg.norm(high - low))
    named = [(name, solid) for name, own in scene.obstacles.items() for solid in own]
    surfaces = [(name, obstacle_surface(solid, centre, width)) for name, solid in named]
    styles = _meshes("obstacles", surfaces, color="#c9a66b", opacity=0.45, flatshading=True)
    layers = [style | _vertices(x.vertices) for style, (_, x) in zip(styles, surfaces, strict=True)]
    near = [obstacle_surface(solid, centre, 0.0).vertices.clip(low, high) for _, solid in named]
    return layers, np.concatenate([points, *near])


def _mechanism_layers(
    mechanism: Mechanism, bones: dict[str, Points], poses: np.ndarray
) -> list[tuple[dict[str, Any], list[dict[str, Any]], np.ndarray]]:
    """The style of each layer, its places at each moment, and the body of each of its points."""
    topology = mechanism.topology

    def joints(layer: str, **marker: Any) -> dict[str, Any]:
        return _markers(layer, [topology.joints[i].name for i in bones[layer].bodies], **marker)

    closures = [closure.name for closure in topology.closures]
    styles = [
        _lines("base", "#c4c4c4", 5),
        _lines("links", "#4a5a6a", 7),
        _lines("slides", "#6f93b3", 5),
        _lines("rods", "#4a5a6a", 4),
        _lines("joint axes", "#111", 2),
        joints("active joints", size=5, color="#d55e00"),
        joints("passive joints", size=4, color="#56b4e9"),
        _markers("closures", closures, size=3, color="#7f7f7f", symbol="square"),
        _markers("frames", topology.frames, size=2, color="#555") | {"visible": "legendonly"},
    ]
    layers = []
    for style in styles:
        points, is_line = bones[style["name"]], style["mode"] == "lines"
        bodies = np.pad(points.bodies, ((0, 0), (0, 1))) if is_line else points.bodies
        if bodies.size:
            places = list(map(_along if is_line else _at, points.at(poses)))
            layers.append((style, places, bodies.ravel()))
    return layers


def _path(trace: Trace, colour_order: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The point's path, and the menu that chooses the order that colours it."""
    norms = np.linalg.norm(trace.point, axis=2)
    rows = np.unique(np.concatenate([thinned(norm, _PATH_BINS) for norm in norms.T]))
    cuts = np.searchsorted(rows, [first for first, _ in trace.log.segments[1:]]).astype(int)
    sure = (trace.status == 0) & ~trace.log.near_end
    sure = sure if sure.any() else trace.status == 0

    def colouring(order: int) -> dict[str, Any]:
        return {
            "color": _numbers(np.nan_to_num(np.insert(norms[rows, order], cuts, 0))),
            "cmin": 0,
            "cmax": float(norms[sure, order].max()) or 1.0,
            "colorscale": "Viridis",
            "width": 6,
            "showscale": True,
            "colorbar": {
                "title": {
                    "text": f"{derivative_name(order)} ({unit_of(order, 'm')})",
                    "side": "right",
                },
                "len": 0.6,
                "thickness": 14,
            },
        }

    path = _at(np.insert(trace.point[rows, 0], cuts, np.nan, axis=0)) | {
        "name": f"path of {_text(trace.frame)}",
        "mode": "lines",
        "line": colouring(colour_order),
        "text": [f"t = {t:.6g} s" for t in np.insert(trace.log.time[rows], cuts, 0)],
        "hoverinfo": "text",
    }
    buttons = [
        {"label": derivative_name(n), "method": "restyle", "args": [{"line": [colouring(n)]}, [0]]}
        for n in range(1, trace.order + 1)
    ]
    menu = {"buttons": buttons, "active": colour_order - 1, "x": 1, "y": 1, "xanchor": "left"}
    return path, menu


def _vectors(
    trace: Trace, rows: np.ndarray, length: float
) -> list[tuple[dict[str, Any], list[dict[str, Any]]]]:
    """A layer for each derivative, drawn `length` long at its largest sure moment."""
    layers = []
    sure = ~trace.log.near_end[rows] if (~trace.log.near_end[rows]).any() else slice(None)
    for order in range(1, trace.order + 1):
        start, vector = trace.point[rows, 0], trace.point[rows, order]
        norms = np.linalg.norm(vector, axis=1)
        ends = start + vector * length / np.maximum(norms, norms[sure].max() or 1.0)[:, None]
        colour = _VECTOR_COLOURS[(order - 1) % len(_VECTOR_COLOURS)]
        style = _lines("", colour, 5) | {
            "mode": "lines+markers",
            "marker": {"size": [0, 7], "color": colour, "symbol": "diamond", "opacity": 1},
        }
        places = [
            _at(np.stack(pair))
            | {"name": f"{derivative_name(order)} {norm:.3g} {unit_of(order, 'm')}"}
            for *pair, norm in zip(start, ends, norms, strict=True)
        ]
        layers.append((style, places))
    return layers


def _controls(time: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """The time slider, and the buttons that play it."""

    def timing(milliseconds: float) -> dict[str, Any]:
        frame = {"duration": milliseconds, "redraw": True}
        return {"mode": "immediate", "frame": frame, "transition": {"duration": 0}}

    steps = [
        {"label": f"{t:.3f}", "method": "animate", "args": [[str(index)], timing(0)]}
        for index, t in enumerate(time)
    ]
    slider = {"steps": steps, "x": 0, "len": 1, "y": 0, "minorticklen": 0}
    slider["currentvalue"] = {"prefix": "t = ", "suffix": " s"}
    pace = float(np.clip(1000 * np.median(np.diff(time)), 30, 200))
    buttons = [
        {
            "label": "Play",
            "method": "animate",
            "args": [None, timing(pace) | {"fromcurrent": True}],
        },
        {"label": "Pause", "method": "animate", "args": [[None], timing(0)]},
    ]
    place = {"x": 0, "y": 0, "xanchor": "right", "yanchor": "top", "pad": {"t": 30, "r": 20}}
    return slider, {"type": "buttons", "direction": "right", "buttons": buttons} | place


def _box(points: np.ndarray, margin: float) -> dict[str, Any]:
    """Fixed axes at one scale, so that nothing jumps or stretches as the mechanism moves."""
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    shape = 1.3 * (high - low) / (high - low).max()
    box: dict[str, Any] = {
        f"{axis}axis": {"range": [low[i], high[i]], "title": {"text": f"{axis} (m)"}}
        for i, axis in enumerate("xyz")
    }
    # A planar mechanism is best seen from the side that it is thin on.
    eye = np.array([1.3, -1.5, 0.8]) * np.where(shape < 0.6 * np.sort(shape)[1], 2.5, 1)
    eye *= 2.3 / np.linalg.norm(eye)
    box["camera"] = {"eye": dict(zip("xyz", eye.tolist(), strict=True))}
    box["camera"]["center"] = {"x": 0, "y": 0, "z": -0.15}
    return box | {
        "aspectmode": "manual",
        "aspectratio": dict(zip("xyz", shape.tolist(), strict=True)),
    }


def moments(trace: Trace) -> np.ndarray:
    """The rows that the slider stops at, spread evenly over those that did not fail."""
    good = np.flatnonzero(trace.status == 0)
    if not len(good):
        raise JaxkinError("no row of the trajectory could be assembled, so nothing can be drawn")
    return good[np.unique(np.linspace(0, len(good) - 1, MOST_MOMENTS).round().astype(int))]


def page(
    title: str,
    mechanism: Mechanism,
    trace: Trace | None = None,
    colour_order: int = 0,
    shapes: Shapes | None = None,
    scene: Scene | None = None,
) -> str:
    """The page's text. A trace must keep all coordinates; without one, sliders move them."""
    rows = np.zeros(1, int) if trace is None else moments(trace)
    coordinates = (
        np.asarray(mechanism.reference)[None] if trace is None else trace.coordinates[rows, 0]
    )
    bones, poses = skeleton(mechanism), body_poses(mechanism, coordinates)
    axes = bones.pop("joint axes")
    links = {} if shapes is None else link_surfaces(mechanism, shapes, coordinates)
    parts = [points.at(poses) for name, points in bones.items() if name != "frames"] + [np.zeros(3)]
    parts += [surface.vertices for surface in links.values()]
    parts += [] if trace is None else [trace.point[trace.status == 0, 0]]
    points = np.concatenate([part.reshape(-1, 3) for part in parts])
    size = float(np.ptp(points, axis=0).max()) or 1.0

    if trace is not None:
        reach = _VECTOR_LENGTH * size * np.array([-1, 1])[:, None, None]
        points = np.concatenate([points, *(trace.point[rows, 0] + reach)])

    bones["joint axes"] = axes._replace(places=0.05 * size * axes.places)
    layers: list[Any] = _mechanism_layers(mechanism, bones, poses)
    styles = _meshes("shapes", list(links.items()), color="#7fb2d8", opacity=0.5)
    for style, surface in zip(styles, links.values(), strict=True):
        layers.append(
            (
                style,
                list(map(_vertices, surface.vertices)),
                np.full(surface.vertices.shape[1], surface.body),
            )
        )
    fixed, points = _obstacles(Scene({}) if scene is None else scene, points, size)
    layout: dict[str, Any] = {
        "title": {"text": _text(title), "x": 0.01},
        "scene": _box(points, 0.05 * size),
        "legend": {"x": 0, "y": 1, "xanchor": "right", "itemsizing": "constant"},
        "margin": {"l": _LEGEND_WIDTH, "r": 10, "t": 50, "b": 10},
        "uirevision": "keep",
        "updatemenus": [],
    }
    if trace is not None:
        path, menu = _path(trace, colour_order)
        fixed.insert(0, path)
        layers += _vectors(trace, rows, _VECTOR_LENGTH * size)
        layout["updatemenus"].append(menu)
        if failed := int((trace.status != 0).sum()):
            layout["title"]["text"] += f" ({failed} failed samples are left out)"
        if len(rows) > 1:
            slider, buttons = _controls(trace.log.time[rows])
            layout["sliders"] = [slider]
            layout["updatemenus"].append(buttons)
    moving = list(range(len(fixed), len(fixed) + len(layers)))
    figure = {
        "data": fixed + [style | places[0] for style, places, *_ in layers],
        "layout": layout,
        "frames": [
            {
                "name": str(index),
                "traces": moving,
                "data": [places[index] for _, places, *_ in layers],
            }
            for index in range(len(rows))
        ],
    }
    # Plotly writes `<` in its JSON as an escape, so no name can close the script element.
    body = plotly().to_html(
        figure,
        config={"displaylogo": False, "responsive": True, "showSendToCloud": False},
        include_plotlyjs=True,
        full_html=False,
        auto_play=False,
        validate=False,
        div_id="scene",
    )
    panel = ""
    if trace is None and mechanism.active:
        panel = sliders(mechanism, len(fixed), [bodies for *_, bodies in layers])
    return _PAGE.format(title=html.escape(title), figure=body, sliders=panel)
