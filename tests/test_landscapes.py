"""Maxima and saddles, against surfaces whose stationary points are published or found by SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from common import ROCKETTE, WEIBULL, Counting, dielectric
from scipy import optimize

import jaxlik as jl
from jaxlik import backend
from jaxlik.core.setup import Setup
from jaxlik.verdict.saddles import examine_saddles

XY = {"x": jl.Real(), "y": jl.Real()}
SURFACES = {
    "Muller-Brown": 0,
    "Himmelblau": 1,
    "ridge": 2,
    "monkey": 3,
    "pit": 4,
    "cross": 5,
    "bowl and slope": 6,
    "ring": 7,
}


def muller_brown(x, y):
    x, y = x - np.array([1, 0, -0.5, -1]), y - np.array([0, 0.5, 1.5, 1])
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    return -(np.array([-200, -100, -170, 15]) * jnp.exp(a * x * x + b * x * y + c * y * y)).sum()


def surface(p, data):
    """All of them in one model, which compiles once. The data choose one, and x's unit."""
    x, y = p["x"] / data["unit"], p["y"]
    gated = jnp.where(data["which"] == 0, jnp.stack([x, y]), 0.0)
    logliks = [
        muller_brown(*gated),
        -((x * x + y - 11) ** 2) - (x + y * y - 7) ** 2,
        (x - y * y) ** 2,
        x**3 - 3 * x * y * y,
        x * x + y * y,
        x * y,
        x**3 / 3 - x - y * y,
        0.3 * x * x - (x * x + y * y - 1) ** 2,
    ]
    return jnp.stack(logliks)[data["which"].astype(int)]


MODEL = jl.Model(surface, XY)


def on(name, unit=1.0):
    return MODEL, {"which": np.array(float(SURFACES[name])), "unit": np.array(unit)}


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_muller_brown(unit):
    """The points are those of Muller and Brown (1979)."""
    starts = jl.Box({"x": (-1.5 * unit, unit), "y": (0, 2)}).sample(MODEL, 50)
    found = jl.landscape(*on("Muller-Brown", unit), starts if unit > 1 else None)
    maxima = [[-0.558, 1.442, 146.700], [0.623, 0.028, 108.167], [-0.050, 0.467, 80.768]]
    saddles = [[0.212, 0.293, 72.249, 1, 2], [-0.822, 0.624, 40.665, 0, 2]]
    np.testing.assert_allclose(found.maxima / [unit, 1, 1], maxima, atol=1e-3)
    np.testing.assert_allclose(found.saddles.iloc[:, :5] / [unit, 1, 1, 1, 1], saddles, atol=1e-3)
    assert found.barrier(1, 2) == pytest.approx(80.768 - 72.249, abs=2e-3)
    assert found.barrier(0, 1) == found.barrier(1, 0) == pytest.approx(108.167 - 40.665, abs=2e-3)
    assert found.barrier(2, 2) == 0
    assert max(found.unseen, found.unseen_saddles) < 0.05
    with pytest.raises(jl.ModelError, match="from 0 to 2, not -1"):
        found.barrier(0, -1)


def test_himmelblau_from_one_start_and_from_a_checkpoint(tmp_path):
    def gradient(point):
        x, y = point
        first, second = x * x + y - 11, x + y * y - 7
        return [4 * x * first + 2 * second, 2 * first + 4 * y * second]

    found = jl.landscape(*on("Himmelblau"), {"x": 3.1, "y": 2.1}, checkpoint=tmp_path)
    guesses = [(3.4, 0.1), (0.1, 2.9), (-3.1, -0.1), (-0.1, -1.9)]
    roots = [optimize.root(gradient, guess).x for guess in guesses]
    np.testing.assert_allclose(found.saddles[["x", "y"]], roots, atol=1e-8)
    np.testing.assert_allclose(found.maxima["loglik"], [0] * 4, atol=1e-12)
    maxima = found.maxima[["x", "y"]].to_numpy()
    for _, saddle in found.saddles.iterrows():
        nearest = np.argsort(np.hypot(*(maxima - [saddle.x, saddle.y]).T))[:2]
        assert {saddle["first"], saddle["second"]} == set(nearest)
    with Counting(1) as executor:
        options = {"checkpoint": tmp_path, "executor": executor}
        again = jl.landscape(*on("Himmelblau"), {"x": 3.1, "y": 2.1}, **options)
    assert executor.submitted == 0
    assert again.saddles.equals(found.saddles)


def test_the_saddles_on_a_curved_ridge():
    found = jl.landscape(*on("ring"))
    np.testing.assert_allclose(found.saddles[["x", "y"]].abs(), [[0, 1]] * 2, atol=1e-8)
    assert found.barrier(0, 1) == pytest.approx(0.3 + 0.15**2)


def test_a_higher_boundary_is_shown_and_a_long_list_is_cut_short_in_the_picture():
    found = jl.landscape(
        jl.Model(lambda p, _: jnp.cos(p["x"]) + p["x"] / 9, {"x": jl.Interval(0, 156.9)}), None
    )
    maxima = np.arcsin(1 / 9) + 2 * np.pi * np.arange(25)
    np.testing.assert_allclose(found.maxima["x"], maxima[::-1], atol=1e-5)
    low = np.pi - np.arcsin(1 / 9)
    assert found.barrier(23, 24) == pytest.approx(
        np.cos(maxima[0]) - np.cos(low) + (maxima[0] - low) / 9
    )
    ax = found.plot()
    assert "highest 20 of 25" in ax.get_title()
    assert "no strict maximum" in "".join(map(str, ax.get_legend().get_texts()))
    assert "higher than all these: BOUNDARY at 18.41" in repr(found)


def test_a_saddle_that_leads_off_to_infinity():
    found = jl.landscape(*on("bowl and slope"), {"x": -0.9, "y": 0.1})
    np.testing.assert_allclose(found.saddles.iloc[0, :5].tolist(), [1, 0, -2 / 3, 0, -1], atol=1e-9)
    assert len(found.maxima) == 1
    assert found.saddles["other_end"][0].startswith("DIVERGED")


@pytest.mark.parametrize(
    ("name", "x", "is_saddle"),
    [
        ("cross", [0, 0], True),
        ("cross", [1e-6, -1e-6], True),
        ("cross", [0.1, 0], False),
        ("ridge", [1 + 1e-9, 1], False),
        ("ridge", [1 - 1e-9, 1], False),
        ("monkey", [1e-5, 2e-5], False),
        ("pit", [0, 0], False),
        ("Himmelblau", [3, 2], False),
    ],
)
def test_only_a_strict_saddle_with_one_way_up_is_certified(name, x, is_saddle):
    setup = Setup.of(*on(name))
    found = examine_saddles(backend.examiner(setup), setup.frame().unit, np.array([x], float))
    assert found.certified.tolist() == [is_saddle]


def test_one_maximum_and_none():
    found = jl.landscape(WEIBULL, ROCKETTE)
    assert (len(found.maxima), len(found.saddles), found.barrier(0, 0)) == (1, 0, 0)
    assert found.plot().has_data()
    held = jl.landscape(WEIBULL, ROCKETTE, fixed={"scale": 5, "shape": 2})
    assert held.maxima["scale"].tolist() == [5]
    with pytest.warns(jl.ConvergenceWarning, match="No start reached"):
        assert jl.landscape(*on("pit")).maxima.empty
    with pytest.raises(jl.ModelError, match="shape = -1 in row 0"):
        jl.landscape(WEIBULL, ROCKETTE, {"scale": 1, "shape": -1})


def test_the_dielectric_and_the_plane_through_its_maxima():
    model, data = jl.models.PowerLawMixture(3), dielectric()
    found = jl.landscape(model, data)
    logliks = [-312.966816, -312.974785, -316.375551]
    np.testing.assert_allclose(found.maxima["loglik"][:3], logliks, atol=1e-6)
    saddles = found.saddles[:2]
    np.testing.assert_allclose(saddles["loglik"], [-313.399441, -316.441516], atol=1e-6)
    assert saddles[["first", "second"]].to_numpy().tolist() == [[0, 1], [2, -1]]
    assert saddles["other_end"].tolist() == ["", "2 groups at -315.606194"]
    assert found.barrier(0, 2) == pytest.approx(316.441516 - 316.375551, abs=2e-6)
    assert "2 groups" in "".join(text.get_text() for text in found.plot().texts)

    a, b, c = (found.maxima.iloc[row] for row in range(3))
    basins = jl.attraction_map(model, data, jl.TrustRegion(), jl.Plane(a, b, c, n=13))
    assert basins.labels[[3, 9, 3], [3, 3, 9]].tolist() == [0, 1, 2]
    assert (basins.attractors["share"][:3] > 0.1).all()
    swapped = {name: b[f"{name[0]}[{2 - int(name[2])}]"] for name in b.index if "[" in name}
    same = jl.attraction_map(model, data, jl.TrustRegion(), jl.Plane(a, dict(b) | swapped, c, n=13))
    np.testing.assert_array_equal(same.labels, basins.labels)
