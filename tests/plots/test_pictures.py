import io
import shutil
import types
import xml.etree.ElementTree as ElementTree

import numpy as np
import pytest
from logs.log_samples import TIME, arm, exact_jets

import jaxkin as jk
from jaxkin.collision import Shapes
from jaxkin.logs.limits import Limit
from jaxkin.logs.trace import Trace
from jaxkin.plots import curves, scene
from jaxkin.plots.skeleton import body_poses, skeleton
from jaxkin.plots.solids import link_surfaces

NAMES = ("</script><script>window.ran=1</script>", r"$\bad{$ <b>x</b> &amp;", "_<img src=x>")
ARM = arm(NAMES)
JETS = exact_jets(TIME)
FAILED = (TIME > 1) & (TIME < 1.1)


def tool(coordinates):
    base, elbow, slide = coordinates.T
    place = 0.4 * np.exp(1j * base) + (0.3 + slide) * np.exp(1j * (base + elbow))
    return np.stack([place.real, place.imag, 0 * base], axis=-1)


def make_trace():
    """Pictures draw what they are given, so finite differences will do."""
    point = [tool(JETS[:, 0])]
    for _ in range(4):
        point.append(np.gradient(point[-1], TIME, axis=0))
    angular = JETS[:, 1:, :2].sum(axis=2, keepdims=True) * [0, 0, 1]
    half = JETS[:, 0, :2].sum(axis=1) / 2
    arrays = [np.stack(point, 1), np.c_[np.cos(half), 0 * half, 0 * half, np.sin(half)], angular]
    arrays.append(JETS.copy())
    for array in arrays:
        array[FAILED] = np.nan
    estimated, near_end = np.arange(5)[:, None] > np.zeros(3), (TIME < 0.05) | (TIME > 1.95)
    log = jk.Log(TIME, JETS, estimated, np.zeros((5, 3)), near_end, 0.0, ((0, 400),), (), ())
    return Trace(log, NAMES[1], *arrays, (0, 1, 2), FAILED.astype(int))


TRACE = make_trace()


def svg_texts(draw, *arguments):
    stream = io.BytesIO()
    draw(stream, "svg", NAMES[1], *arguments)
    root = ElementTree.fromstring(stream.getvalue())
    return {node.text for node in root.iter("{http://www.w3.org/2000/svg}text")}


def test_log_plot_has_units_limits_failures_and_plain_names():
    texts = svg_texts(curves.plot_trace, ARM, TRACE, [Limit("point", 4, -500, 500)])
    assert {*NAMES, "m/s⁴", "rad/s³, m/s³", "time (s)", "limit", "failed samples"} <= texts
    assert {"point position", "point snap (estimated)", "angular jerk (estimated)"} <= texts


def test_limits_go_to_their_own_curves():
    limits = [Limit("point", 4, -500, 500), Limit("angular", 1, -3, 3), Limit(1, 0, -0.4, 2)]
    drawn = {
        (panel.title, curve.label): curve.limits
        for column in curves.trace_panels(ARM, TRACE, limits)
        for panel in column
        for curve in panel.curves
        if curve.limits
    }
    assert drawn == {
        ("point snap (estimated)", "norm"): [500],
        ("angular velocity (estimated)", "norm"): [3],
        ("joint position", NAMES[1]): [-0.4, 2],
    }


def test_plan_plot_pairs_each_quantity_with_its_limits():
    def peak(subject, quantity, order, kind, limit):
        named = dict(subject=subject, quantity=quantity, order=order, kind=kind, limit=limit)
        return types.SimpleNamespace(unit="u", times=TIME, values=TIME, between=None, **named)

    peaks = [peak(NAMES[0], "position", 0, kind, v) for kind, v in [("lower", -1), ("upper", 2)]]
    peaks += [peak(name, "jerk", 3, "magnitude", 5) for name in NAMES]
    peaks += [peak("tool", "jerk", 3, "norm", 7)]
    panels = curves.plan_panels(peaks)
    levels = [[sorted(curve.limits) for curve in panel.curves] for panel in panels]
    assert levels == [[[-1, 2]], [[-5, 5]] * 3, [[7]]]
    plan = types.SimpleNamespace(peaks=peaks, times=[0, 1, 2])
    assert {*NAMES, "tool jerk", "waypoint"} <= svg_texts(curves.plot_plan, plan)


def test_thinning_keeps_every_peak_and_failure():
    values = np.zeros(1_000_003)
    values[[17, 500_000, 999_999]] = 5, np.nan, -2
    rows = curves.thinned(values)
    assert len(rows) < 6002 and {17, 500_000, 999_999} <= set(rows)


def test_no_legend_covers_a_panel(monkeypatch):
    from matplotlib.figure import Figure

    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    curves.plot_trace(io.BytesIO(), "png", "", arm(), TRACE, [Limit("point", 4, -500, 500)])
    [figure] = figures
    figure.draw_without_rendering()
    legends = figure.legends + [axes.get_legend() for axes in figure.axes if axes.get_legend()]
    assert len(legends) > 3
    for legend in legends:
        assert not any(legend.get_window_extent().overlaps(axes.bbox) for axes in figure.axes)


def drawn(mechanism, coordinates):
    poses = body_poses(mechanism, np.asarray(coordinates))
    return {name: points.at(poses) for name, points in skeleton(mechanism).items()}


def test_skeleton_joins_the_joints_and_the_tool():
    bones = drawn(ARM, JETS[:3, 0])
    np.testing.assert_allclose(bones["links"][:, -1, 1], tool(JETS[:3, 0]), atol=1e-15)
    lengths = np.linalg.norm(np.diff(bones["links"], axis=2), axis=-1)[..., 0]
    np.testing.assert_allclose(lengths[:, 0], 0.4)
    slides = np.linalg.norm(np.diff(bones["slides"], axis=2), axis=-1).ravel()
    np.testing.assert_allclose(slides, np.abs(JETS[:3, 0, 2]))


def test_a_rail_stands_where_it_is_and_a_free_joint_has_none():
    builder, at = jk.Builder(), jk.Placement((1, 2, 3), rpy=(0, -np.pi / 2, 0))
    builder.joint("rail", "prismatic", at=at, axis=(1, 0, 0), zero=0.1, limits=(-0.2, 0.5))
    builder.joint("head", "free")
    [rails] = drawn(builder.build(), [[0.3, 1, 1, 1, 0, 0, 0]])["slides"]
    np.testing.assert_allclose(rails, [[[1, 2, 2.7], [1, 2, 3.4]]])


@pytest.fixture(scope="module")
def show(tmp_path_factory):
    """Opens a page in a browser without a network, and notes all that it asks for or raises."""
    playwright = pytest.importorskip("playwright.sync_api")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (executable := next(found, None)) is None:
        pytest.skip("Chromium is not on PATH")

    def show(text):
        path = tmp_path_factory.mktemp("view") / "page.html"
        path.write_text(text, encoding="utf-8")
        page = browser.new_page(viewport={"width": 900, "height": 600}, offline=True)
        page.set_default_timeout(120_000)
        page.events = []
        page.on("request", lambda request: page.events.append(request.url))
        page.on("pageerror", lambda error: page.events.append(error))
        page.goto(path.as_uri())
        page.wait_for_selector("#scene canvas")
        page.wait_for_function("document.getElementById('scene')._transitionData._frames.length")
        return page

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=executable, args=["--enable-unsafe-swiftshader"]
        )
        yield show
        browser.close()


@pytest.fixture(scope="module")
def page(show):
    return show(scene.page(NAMES[0], ARM, TRACE, 4))


def layers_of(page):
    script = "document.getElementById('scene').data.map(({name, x, y, z}) => ({name, x, y, z}))"
    return [
        (own["name"], np.array([own[axis] for axis in "xyz"], float).T)
        for own in page.evaluate(script)
    ]


def slide(page, number, value):
    script = "(input, value) => { input.value = value; input.dispatchEvent(new Event('input')); }"
    page.locator("input[type=range]").nth(number).evaluate(script, value)


@pytest.mark.parametrize("mechanism", [ARM, jk.catalog.delta()], ids=["open", "closed"])
def test_sliders_move_a_model_as_the_engine_does(show, mechanism):
    shapes, position = Shapes.skeleton(mechanism, 0.01), [0.5, -0.3, 0.2]
    page = show(scene.page("model", mechanism, shapes=shapes))
    for number, value in enumerate(position):
        slide(page, number, value)
    coordinates = jk.forward(mechanism, [position], ()).coordinates
    layers = layers_of(page)
    links = dict(layers)["links"].reshape(-1, 3, 3)[:, :2]
    np.testing.assert_allclose(links, drawn(mechanism, coordinates)["links"][0], atol=1e-5)
    centres = [(x.max(0) + x.min(0)) / 2 for name, x in layers if name == "shapes"]
    meshes = [x.vertices[0] for x in link_surfaces(mechanism, shapes, coordinates).values()]
    np.testing.assert_allclose(centres, [(x.max(0) + x.min(0)) / 2 for x in meshes], atol=1e-3)
    assert page.events == [page.url] and page.evaluate("window.ran") is None
    assert f"{mechanism.active[1]} = -0.300 rad" in page.locator("label").all_text_contents()


def test_a_slider_stops_where_the_loop_opens(show):
    page = show(scene.page("model", jk.catalog.four_bar(ground=4, crank=3, coupler=2, rocker=2)))
    slide(page, 0, 2.5)
    assert "no further" in page.locator("label").text_content()
    assert float(page.locator("input").input_value()) == pytest.approx(np.arccos(9 / 24), abs=0.025)


def test_page_draws_offline(page):
    from matplotlib.image import imread

    assert page.events == [page.url]
    middle = imread(io.BytesIO(page.screenshot()))[100:450, 250:700, :3]
    assert (np.ptp(middle, axis=2) > 0.3).sum() > 300


def test_names_stay_text_in_the_page(page):
    assert page.evaluate("window.ran") is None and page.title() == NAMES[0]
    assert page.locator(".gtitle").text_content().startswith(NAMES[0])
    assert f"path of {NAMES[1]}" in page.locator(".legendtext").all_text_contents()


def test_slider_moves_the_mechanism_and_its_vectors(page):
    page.locator(".slider-rail-touch-rect").click(position={"x": 150, "y": 10}, force=True)
    page.wait_for_function("document.getElementById('scene').layout.sliders[0].active > 0")
    moment = page.evaluate("document.getElementById('scene').layout.sliders[0].active")
    row = scene.moments(TRACE)[moment]
    speed = np.linalg.norm(TRACE.point[row, 1])
    page.wait_for_selector(f".legendtext:text('velocity {speed:.3g} m/s')")
    layers = {name.split()[0]: points for name, points in layers_of(page)}
    np.testing.assert_allclose(layers["links"][-2], TRACE.point[row, 0], atol=1e-6)
    for order, name in enumerate(("velocity", "acceleration", "jerk", "snap"), 1):
        arrow, vector = layers[name][1] - layers[name][0], TRACE.point[row, order]
        assert arrow @ vector > 0.9999 * np.linalg.norm(arrow) * np.linalg.norm(vector)


def test_menu_recolours_the_path(page):
    assert page.locator(".cbtitle").first.text_content() == "snap (m/s⁴)"
    page.locator(".updatemenu-header").click(force=True)
    page.locator(".updatemenu-dropdown-button", has_text="velocity").dispatch_event("click")
    page.wait_for_selector(".cbtitle :text('velocity (m/s)')")
    colours = page.evaluate("document.getElementById('scene').data[0].line.color")
    assert max(colours) == pytest.approx(np.nanmax(np.linalg.norm(TRACE.point[:, 1], axis=1)))
