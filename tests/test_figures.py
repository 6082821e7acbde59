"""Figures and tables for a journal. The studies are read from saved files, so little is compiled."""

import functools
import io
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from common import DATA, ROCKETTE, WEIBULL, quiet
from matplotlib.colors import to_rgb

import jaxlik as jl
from jaxlik.plots import style

DICHROMACIES = [  # Machado, Oliveira and Fernandes (2009).
    np.eye(3),
    [
        [0.152286, 1.052583, -0.204868],
        [0.114503, 0.786281, 0.099216],
        [-0.003882, -0.048116, 1.051998],
    ],
    [
        [0.367322, 0.860646, -0.227968],
        [0.280085, 0.672501, 0.047413],
        [-0.011820, 0.042940, 0.968881],
    ],
    [
        [1.255528, -0.076749, -0.178779],
        [-0.078411, 0.930809, 0.147602],
        [0.004733, 0.691367, 0.303900],
    ],
]
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
NEWTON = jl.Newton(coordinates="natural")


@functools.cache
def saved(name):
    return jl.load(max(DATA.glob(f"format_*/{name}.jaxlik")))


@functools.cache
def traced():
    solvers = {"Newton": NEWTON, "trust": jl.TrustRegion()}
    start = {"scale": 8, "shape": 2}
    return {
        name: quiet(jl.fit, WEIBULL, ROCKETTE, start, solver=s, trace=True)
        for name, s in solvers.items()
    }


PLOTS = {
    **{
        name: lambda name=name, **options: saved(name).plot(**options)
        for name in (
            "map",
            "multistart",
            "comparison",
            "benchmark",
            "landscape",
            "radius",
            "groups",
            "simulation",
            "fits",
            "sweep",
        )
    },
    "steps": lambda **options: saved("map").plot(show="steps", **options),
    "inertia": lambda **options: saved("map").plot(show="inertia", **options),
    "convergence": lambda **options: saved("comparison").plot(kind="convergence", **options),
    "paths": lambda **options: jl.plot_paths(traced(), **options),
    "profile": lambda **options: traced()["trust"].plot_profile("shape", **options),
    "probability": lambda **options: jl.fit(jl.models.Weibull(), ROCKETTE).plot(**options),
}


@pytest.mark.parametrize("width", [3.4, 7.0])
@pytest.mark.parametrize("name", PLOTS)
def test_text_stays_on_the_page_and_off_the_data(name, width):
    figure, ax = plt.subplots(figsize=(width, 3.2))
    PLOTS[name](ax=ax, title="The $k$th figure")
    figure.draw_without_rendering()
    assert ax.get_title() == "The $k$th figure"
    legend = ax.get_legend()
    for part in filter(None, [ax.title, ax.xaxis.label, ax.yaxis.label, legend]):
        box = part.get_window_extent()
        assert figure.bbox.padded(1).contains(*box.p0) and figure.bbox.padded(1).contains(
            *box.p1
        ), part
    if legend is not None and width < 4:
        assert not legend.get_window_extent().overlaps(ax.get_tightbbox(bbox_extra_artists=[]))
    assert ax.bbox.width > 0.45 * figure.bbox.width and ax.bbox.height > 0.4 * figure.bbox.height


@pytest.mark.parametrize("sight", DICHROMACIES)
def test_a_maps_colours_differ_for_colour_blind_readers(sight):
    def lab(colour):
        rgb = np.array(to_rgb(colour))
        linear = np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4)
        x, y, z = np.cbrt(TO_XYZ @ np.clip(sight @ linear, 0, 1) / TO_XYZ.sum(1))
        return np.array([116 * y, 500 * (x - y), 200 * (y - z)])

    colours = [
        *style.SERIES[: style.COLOURED + 1],
        *(each[0] for each in style.FAILURES.values()),
        style.NEAR_MISS[0],
    ]
    assert min(np.linalg.norm(lab(a) - lab(b)) for a, b in itertools.combinations(colours, 2)) > 14


def test_labels_may_hold_mathematics_and_other_text_stays_text():
    ax = saved("map").plot(labels={"scale": r"$\eta$ in $5 units", "Newton": "from $5 to $10"})
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$\eta$ in \$5 units", "shape")
    assert ax.get_title().startswith("from \\$5 to \\$10\n")
    ax = saved("comparison").plot(kind="outcomes", labels={"a": "$N$"}, title=r"$\nonsense$")
    assert [each.get_text() for each in ax.get_yticklabels()] == ["$N$", "b"]
    assert ax.get_title() == r"\$\nonsense\$"
    ax.figure.savefig(io.BytesIO())
    legend = jl.plot_paths(traced(), labels={"Newton": "NR"}).get_legend()
    assert legend.get_texts()[0].get_text() == "NR (not converged)"
    with pytest.raises(jl.ModelError, match="labels must be a dict"):
        saved("map").plot(labels=["a", "b"])


def test_contours_are_chosen_and_put_no_text_on_the_map():
    def levels(contours):
        ax = saved("map").plot(contours=contours)
        assert not ax.texts
        return [len(each.levels) for each in ax.collections if hasattr(each, "levels")]

    assert (levels(False), levels([2, 10, 1e99]), levels(1)) == ([], [2], [1])
    with pytest.raises(jl.ModelError, match="contours must be"):
        levels([-2])


def test_panels_share_one_scale_of_steps_and_a_refined_map_has_flat_colours():
    result = saved("comparison")
    panels = result.plot(kind="maps", show="steps")
    steps = np.concatenate([each.n_steps[each.labels >= 0] for each in result.maps.values()])
    assert panels[0].figure.axes[-1].get_ylim() == (steps.min(), steps.max())
    colours = {}
    for ax, basins in zip(panels, result.maps.values(), strict=True):
        image, arrived = ax.collections[0].get_array().transpose(1, 0, 2), basins.labels >= 0
        for count, colour in zip(basins.n_steps[arrived], image[arrived], strict=True):
            assert colours.setdefault(count, tuple(colour)) == tuple(colour)
        assert (
            f"{basins.n_steps[arrived].min()} to {basins.n_steps[arrived].max()} steps"
            in ax.get_title()
        )
    refined = saved("map")
    image = refined.plot().collections[0].get_array().transpose(1, 0, 2)
    assert not refined.evaluated.all() and len(np.unique(image[refined.success], axis=0)) == 1


def test_a_failed_path_stays_in_view():
    ax, path = jl.plot_paths(traced()), traced()["Newton"].trace[["scale", "shape"]].to_numpy()
    assert path[:, 0].max() > 1e10
    places = (ax.transData - ax.transAxes).transform(np.vstack([path, [[5, 3], [8, 3]]]))
    assert ((places >= 0) & (places <= 1)).all() and places[-1, 0] - places[-2, 0] > 0.4


def test_a_linear_rate_is_a_straight_line():
    result = jl.compare(
        jl.models.Exponential(), jl.datasets.flury_zoppe(), {"em": jl.EM()}, {"scale": [5.0]}
    )
    ax = result.plot(kind="convergence")
    slopes = np.diff(ax.transScale.transform(ax.lines[0].get_xydata()[3:9]), axis=0)
    np.testing.assert_allclose(slopes, [slopes[0]] * 5, rtol=0.01)


def test_a_zoom_keeps_an_axis_in_proportion():
    axes = {"scale": np.geomspace(0.1, 1000, 9), "shape": np.linspace(1, 9, 7)}
    zoomed = (
        jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, axes)
        .zoom({"scale": (4, 8)})
        .zoom({"scale": (5, 6), "shape": (4, 4.001)})
    )
    np.testing.assert_allclose(zoomed.axes["scale"], np.geomspace(5, 6, 9))
    np.testing.assert_array_equal(zoomed.zoom({"shape": (1, 7)}).axes["shape"], range(1, 8))


def test_many_points_make_a_small_vector_file():
    fit, file = (
        jl.fit(jl.models.Weibull(), np.random.default_rng(0).weibull(2, 20_000)),
        io.BytesIO(),
    )
    fit.plot_probability().figure.savefig(file, format="svg")
    assert len(file.getvalue()) < 500_000


def test_latex_is_escaped():
    names = ["[a]_1 & 5% #2", "\\input{x} ~^<>|$", "v0"]
    table = pd.DataFrame(
        {"x--y": [1.5e-7, np.nan, -np.inf], "n": [1, 2, 10**7], "ok": ["a\n\nb", True, None]}, names
    )
    assert jl.to_latex(table, labels={"v0": "$v_0$ (%)"}).splitlines()[2:-2] == [
        r" & x-{}-y & n & ok \\",
        r"\midrule",
        r"{[}a{]}\_1 \& 5\% \#2 & $1.5 \times 10^{-7}$ & $1$ & a b \\",
        r"\textbackslash{}input\{x\} \textasciitilde{}\textasciicircum{}"
        r"\textless{}\textgreater{}\textbar{}\$ & -- & $2$ & True \\",
        r"$v_0$ (\%) & $-\infty$ & $10000000$ &  \\",
    ]
    assert "scale & $5.54$" in jl.to_latex(saved("fit"), digits=3)
    assert "rockette & a &" in jl.to_latex(saved("benchmark").table(by_problem=True))
    with pytest.raises(jl.ModelError, match="has none"):
        jl.to_latex([1, 2])
