"""Refined maps, planes, the dimension of edges, and the live figure."""

import dataclasses
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import ROCKETTE, WEIBULL, Counting
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backend_bases import MouseEvent, NavigationToolbar2

import jaxlik as jl
from jaxlik.studies.maps import edges
from jaxlik.studies.maps.refining import refined

NEWTON = jl.Newton(coordinates="natural")


def rockette(side, **options):
    axes = {"scale": np.linspace(2, 10, side), "shape": np.linspace(1, 9, side)}
    return jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, axes, **options)


@given(st.lists(st.integers(1, 60), min_size=1, max_size=3), st.integers(0, 1000))
def test_refining_runs_no_point_twice_and_gets_a_straight_edge_exactly(shape, seed):
    rng = np.random.default_rng(seed)
    values = np.indices(shape).T @ rng.normal(size=len(shape))
    truth, asked = (values > rng.uniform(values.min(), values.max())).T.ravel(), []

    def outcomes(points):
        asked.extend(points)
        return truth[points]

    source = refined(tuple(shape), outcomes, np.empty(0, int)).ravel()
    np.testing.assert_array_equal(truth[source], truth)
    assert sorted(asked) == np.flatnonzero(source == np.arange(len(source))).tolist()


def test_a_refined_map_is_the_full_one_where_it_was_run_and_nearly_so_elsewhere():
    full, sparse = rockette(385), rockette(385, refine=True)
    run = sparse.evaluated
    assert full.evaluated.all()
    assert run.mean() < 0.2
    assert np.mean(sparse.labels != full.labels) < 0.01
    np.testing.assert_array_equal(sparse.labels[run], full.labels[run])
    np.testing.assert_array_equal(sparse.n_steps[run], full.n_steps[run])
    assert "filled in" in repr(sparse)
    assert "filled in" in sparse.plot().get_title()
    assert not sparse.zoom({"scale": (7, 10)}).evaluated.all()


def test_refining_with_compare_a_checkpoint_an_executor_and_axes_in_any_order(tmp_path):
    plain, order = rockette(65, refine=True), np.random.default_rng(0).permutation(65)
    axes = {"scale": plain.axes["scale"][order], "shape": plain.axes["shape"][::-1]}
    submitted = []
    for _ in range(2):
        with Counting(2) as executor:
            options = {"refine": True, "checkpoint": tmp_path, "executor": executor}
            study = jl.compare(WEIBULL, ROCKETTE, {"newton": NEWTON}, axes=axes, **options)
        submitted.append(executor.submitted)
        for name in ("labels", "evaluated"):
            found = getattr(study.maps["newton"], name)
            np.testing.assert_array_equal(found, getattr(plain, name)[order, ::-1])
    assert submitted[0] > submitted[1] == 0
    assert study.table()["success"].iloc[0] == plain.fraction
    with pytest.raises(jl.ModelError, match="needs a grid"):
        jl.compare(WEIBULL, ROCKETTE, {"newton": NEWTON}, {"scale": 1, "shape": 1}, refine=True)


A, B, C = {"scale": 4.0, "shape": 2.0}, {"scale": 8.0, "shape": 3.0}, {"scale": 5.0, "shape": 6.0}


def test_a_plane_passes_through_its_points():
    basins = jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, jl.Plane(A, B, C, n=9))
    np.testing.assert_allclose(basins.axes["u"], np.linspace(-0.5, 1.5, 9))
    for place, point in (((0, 0), A), ((1, 0), B), ((0, 1), C)):
        assert dict(basins.path(*place).trace.iloc[0, :2]) == pytest.approx(point)
    assert {"a", "b", "c"} <= {text.get_text() for text in basins.plot().texts}
    assert basins.zoom({"u": (0, 1)}).axes["u"][-1] == 1


@pytest.mark.parametrize(
    ("third", "message"),
    [
        ({"scale": 6.0, "shape": 2.5}, "one line"),
        ({"scale": 16.0, "shape": 4.5}, "one line"),
        (A, "one line"),
        ({"scale": -1.0, "shape": 2.0}, "point c has scale = -1"),
        ({"scale": 1.0}, "point c has no value for 'shape'"),
        (C | {"shap": 1}, "unknown parameter 'shap'"),
        ([1, 2], "point c must be a dict"),
    ],
)
def test_a_bad_plane_is_refused(third, message):
    with pytest.raises(jl.ModelError, match=message):
        jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, jl.Plane(A, B, third))


def test_a_path_ends_as_its_start_did_on_the_map():
    basins = rockette(9)
    for i, j in [(0, 0), (4, 3), (2, 5), (8, 1)]:
        fit = basins.path(basins.axes["scale"][i], basins.axes["shape"][j])
        assert (fit.status, fit.n_steps) == (basins.status[i, j], basins.n_steps[i, j])
        assert fit.trace["scale"][0] == basins.axes["scale"][i]
    for place, message in [((-1, 2), "strictly between"), ((1,), "one number for each")]:
        with pytest.raises(jl.ModelError, match=message):
            basins.path(*place)


@dataclasses.dataclass(frozen=True)
class CubeRoots(jl.Solver):
    max_steps: int = 100

    def step(self, problem, state):
        z = state.x[0] + 1j * state.x[1]
        move = (z**3 - 1) / (3 * z * z)
        z -= move
        return state.replace(x=jnp.stack([z.real, z.imag])).stop(abs(move) < 1e-12)


def test_the_edges_of_newtons_cube_roots():
    def loglik(p, _):
        miss = (p["x"] + 1j * p["y"]) ** 3 - 1
        return -(miss.real**2 + miss.imag**2)

    model, side = jl.Model(loglik, {"x": jl.Real(), "y": jl.Real()}), np.linspace(-1.5, 1.5, 400)
    basins = jl.attraction_map(model, None, CubeRoots(), {"x": side, "y": side})
    dimension, error = basins.boundary_dimension()
    assert len(basins.attractors) == 3
    assert dimension == pytest.approx(1.45, abs=0.04)
    assert 0 < error < 0.05


def test_the_dimension_of_a_circle_a_sphere_and_noise():
    x, y = np.ogrid[-1:1:200j, -1:1:200j]
    assert edges.dimension(x * x + y * y < 0.5).dimension == pytest.approx(1, abs=0.02)
    assert edges.dimension(x * x + y * y + x[:, :, None] ** 2 < 0.5)[0] == pytest.approx(
        2, abs=0.02
    )
    noise = np.random.default_rng(0).integers(3, size=(200, 200))
    assert edges.dimension(noise).dimension == pytest.approx(2, abs=0.02)
    for outcomes, message in [(np.zeros((99, 99)), "no edge"), (noise[:20], "at least 24")]:
        with pytest.raises(jl.ModelError, match=message):
            edges.dimension(outcomes)


class Mouse:
    def __init__(self, basins):
        with pytest.warns(UserWarning, match="pip install ipympl"):
            self.figure = basins.explore()
        self.ax, self.canvas = self.figure.axes[0], self.figure.canvas
        self.toolbar = NavigationToolbar2(self.canvas)
        self.canvas.draw()

    def do(self, name, x, y, **details):
        pixel = self.ax.transData.transform((x, y))
        self.canvas.callbacks.process(name, MouseEvent(name, self.canvas, *pixel, **details))
        return self.figure.texts[name == "button_press_event"].get_text()

    def mapped(self):
        """The first and last start on each axis."""
        (mesh,) = (each for each in self.ax.collections if type(each).__name__ == "QuadMesh")
        corners = mesh.get_coordinates()
        return np.array([corners[:2, :2].mean((0, 1)), corners[-2:, -2:].mean((0, 1))]).T


def test_pointing_and_clicking():
    basins = rockette(9)
    mouse = Mouse(basins)
    hover = mouse.do("motion_notify_event", 6.1, 3.9)
    assert hover == f"scale = 6, shape = 4: best maximum, -6.824314 ({basins.n_steps[4, 3]} steps)"
    assert "no maximum" in mouse.do("motion_notify_event", 10, 9)
    assert mouse.do("button_press_event", 6, 4, button=1).startswith("CONVERGED after")
    mouse.do("motion_notify_event", 3, 3)
    assert mouse.figure.texts[1].get_text().startswith("CONVERGED after")
    path = mouse.ax.lines[0].get_xydata()
    np.testing.assert_allclose(path[[0, -1]], [[6, 4], [5.5393485, 4.3130036]], rtol=1e-6)


def test_zooming_maps_the_window_anew_and_home_goes_back():
    mouse = Mouse(rockette(9))
    mouse.toolbar.zoom()
    mouse.do("button_press_event", 4, 3, button=1)
    mouse.do("button_release_event", 7, 6, button=1)
    np.testing.assert_allclose(mouse.mapped(), [[4, 7], [3, 6]], atol=0.03)
    assert not len(mouse.ax.lines[0].get_xydata())
    mouse.toolbar.home()
    np.testing.assert_allclose(mouse.mapped(), [[2, 10], [1, 9]])
    mouse.toolbar.zoom()

    for _ in range(2):  # Out, and past the bound at zero.
        time.sleep(0.25)
        mouse.do("scroll_event", 6, 5, step=-1)
    assert mouse.ax.get_xlim()[0] < 0 < mouse.mapped()[0, 0] < 0.01
    assert "strictly between" in mouse.do("button_press_event", -1, 5, button=1)


def test_back_and_forward_return_to_each_scrolled_view():
    mouse, views = Mouse(rockette(9)), []
    for step in (1, 0.25):
        time.sleep(0.25)
        views.append(mouse.ax.get_xlim())
        mouse.do("scroll_event", 6, 5, step=step)
    views.append(mouse.ax.get_xlim())
    np.testing.assert_allclose(np.ptp(views, axis=1) / np.ptp(views[0]), [1, 0.7, 0.7**1.25])
    for move, expected in (("back", 1), ("back", 0), ("forward", 1), ("forward", 2)):
        getattr(mouse.toolbar, move)()
        assert mouse.ax.get_xlim() == views[expected]


def test_a_pan_ends_when_the_pointer_leaves_the_figure():
    mouse = Mouse(rockette(9))
    mouse.toolbar.pan()
    mouse.do("button_press_event", 6, 5, button=1)
    mouse.do("motion_notify_event", 5, 5, buttons={1})
    mouse.canvas.callbacks.process("figure_leave_event", None)
    np.testing.assert_allclose(mouse.mapped()[0], [2.5, 11.5], atol=0.03)
    mouse.do("motion_notify_event", 9, 5)
    np.testing.assert_allclose(mouse.ax.get_xlim(), [2.5, 11.5], atol=0.03)


def test_a_parameter_may_be_fixed_on_its_bound():
    def loglik(p, _):
        return -((p["a"] - 1) ** 2) - (p["b"] - 2) ** 2 - p["c"]

    model = jl.Model(loglik, {"a": jl.Real(), "b": jl.Real(), "c": jl.Positive()})
    study = model, None, jl.TrustRegion()
    assert jl.attraction_map(*study, {"a": [0.0, 3.0]}, fixed={"c": 0}).fraction == 1


def test_at_may_be_a_series():
    def shapes_only(at):
        return jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, {"shape": np.arange(1.0, 9)}, at=at)

    at = {"scale": 9.0, "shape": 4.0}
    np.testing.assert_array_equal(shapes_only(pd.Series(at)).n_steps, shapes_only(at).n_steps)
