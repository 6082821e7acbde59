"""Saved results open whole, now and from the files of earlier formats."""

import copy
import dataclasses
import json
import pickle
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from common import DATA, ROCKETTE, ROCKETTE_ESTIMATE, WEIBULL, assert_params, quiet, weibull_terms

import jaxlik as jl
from jaxlik.io import archive

AXES = {"scale": np.linspace(2, 10, 9), "shape": np.linspace(1, 9, 7)}
NEWTON = jl.Newton(coordinates="natural")
BOX = jl.Box({"scale": (2, 10), "shape": (1, 9)})
RESULTS = {
    "fit": lambda: jl.fit(WEIBULL, ROCKETTE, {"scale": 4, "shape": 6}, solver=NEWTON, trace=True),
    "map": lambda: jl.attraction_map(WEIBULL, ROCKETTE, NEWTON, AXES, refine=True),
    "multistart": lambda: jl.multistart(
        WEIBULL, ROCKETTE, BOX.sample(WEIBULL, 20, seed=7), solver=NEWTON
    ),
    "comparison": lambda: jl.compare(
        WEIBULL, ROCKETTE, {"a": NEWTON, "b": jl.TrustRegion()}, axes=AXES
    ),
    "benchmark": lambda: jl.benchmark(
        {"rockette": (WEIBULL, ROCKETTE, BOX.sample(WEIBULL, 20))},
        {"a": NEWTON, "b": jl.TrustRegion()},
    ),
    "radius": lambda: jl.safe_radius(WEIBULL, ROCKETTE, NEWTON, max_radius=0.5, n=50),
    "fits": lambda: quiet(jl.fit_many, jl.models.Weibull(), [ROCKETTE, [2.0, 2.0]]),
    "landscape": lambda: jl.landscape(WEIBULL, ROCKETTE),
    "sweep": lambda: jl.sweep(WEIBULL, ROCKETTE, {"shape": [4.3130036, 6]}, {"scale": [3.0, 9.0]}),
    "groups": lambda: jl.select_groups(lambda _: WEIBULL, ROCKETTE, [1]),
    "simulation": lambda: jl.simulation_study(
        jl.models.Weibull(), {"scale": 1, "shape": 2}, {"n": [9, 20]}, replicates=5
    ),
}


def assert_equal(found, expected):
    assert type(found) is type(expected) or isinstance(expected, np.generic | tuple)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            if not field.metadata.get("live"):
                assert_equal(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict | list):
        assert len(found) == len(expected)
        for key in expected if isinstance(expected, dict) else range(len(expected)):
            assert_equal(found[key], expected[key])
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(found, expected)
    else:
        np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_comes_back_whole(kind, tmp_path):
    result = RESULTS[kind]()
    result.save(tmp_path / "saved")
    loaded = jl.load(tmp_path / "saved")
    assert_equal(loaded, result)
    assert loaded._repr_html_() == result._repr_html_()
    assert loaded.metadata["versions"]["jaxlik"] == jl.__version__
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


@pytest.mark.parametrize("path", sorted(DATA.glob("format_*/*.jaxlik")), ids=lambda p: str(p)[-20:])
def test_files_of_every_format_still_open(path):
    """These files are never written again: they stand for what users have saved."""
    loaded, kind = jl.load(path), path.stem
    estimate = {
        "fit": lambda: loaded.params,
        "multistart": lambda: loaded.best.params,
        "comparison": lambda: loaded.maps["a"].estimate,
        "benchmark": lambda: dict(loaded.comparisons["rockette"].attractors.iloc[0, :2]),
        "fits": lambda: loaded[0].params,
        "groups": lambda: loaded.fits[1].params,
        "map": lambda: loaded.estimate,
        "radius": lambda: loaded.estimate,
        "landscape": lambda: dict(loaded.maxima.iloc[0, :2]),
        "sweep": lambda: dict(loaded.branches.iloc[0, 1:3]),
    }
    if kind == "simulation":
        assert loaded.table()["n"].tolist() == [9, 9, 20, 20]
    else:
        assert_params(estimate[kind](), ROCKETTE_ESTIMATE)
    if kind == "map" and path.parent.name < "format_3":
        assert loaded.evaluated.shape == loaded.labels.shape and loaded.evaluated.all()
    if kind == "comparison":
        assert loaded.table()["false_claims"].isna().all() == (path.parent.name < "format_4")
    assert repr(loaded)
    if kind != "fit":
        assert np.ravel(loaded.plot())[0].has_data()


def test_a_saved_fit_keeps_its_prior_and_its_nesting():
    loaded = jl.load(DATA / "format_5" / "nested" / "fit.jaxlik")
    # The mean of 1, 2 and 6 with unit variance, under a standard normal prior.
    assert (loaded.params["a"]["mu"], loaded.se["a"]["mu"]) == pytest.approx((9 / 4, 1 / 2))
    assert (loaded.edf, loaded.loglik - loaded.data_loglik) == pytest.approx((3 / 4, -81 / 32))


def test_the_record_of_how_it_was_made():
    record = jl.load(DATA / "format_1" / "multistart.jaxlik").metadata
    assert (record["seed"], record["solver"]) == (
        7,
        "Newton(max_steps=50, tol=1e-10, coordinates='natural')",
    )


def test_what_needs_the_model_says_so():
    fit = jl.load(DATA / "format_1" / "fit.jaxlik")
    assert fit.summary().notna().all().all()
    assert list(fit.rivals) == ["scale", "shape", "loglik"]
    with pytest.raises(jl.ModelError, match="saved result does not hold"):
        fit.confint(method="profile")


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    whole = (DATA / "format_1" / "map.jaxlik").read_bytes()
    original, refused = jl.load(DATA / "format_1" / "map.jaxlik"), 0
    flipped = [
        whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 17)
    ]
    for damaged in [b"", whole[:-30], *flipped]:
        (tmp_path / "map").write_bytes(damaged)
        try:
            assert_equal(jl.load(tmp_path / "map"), original)
        except jl.DataError as error:
            refused += "damaged" in str(error)
    assert refused > len(flipped) / 2


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as file:
        file.writestr("jaxlik.json", json.dumps({"format": archive.FORMAT + 1}))
    with pytest.raises(jl.DataError, match=r"newer.*Upgrade"):
        jl.load(tmp_path / "new")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    fit = jl.load(DATA / "format_1" / "fit.jaxlik")
    fit.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="pickle"):
        dataclasses.replace(fit, trace=np.array([object()])).save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_equal(jl.load(tmp_path / "fit"), fit)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_copy_of_a_fit_can_do_all_that_the_fit_can(duplicate):
    fit = jl.fit(jl.models.Weibull("celsius"), jl.datasets.motorettes())
    for use in (
        lambda fit: fit.residuals(),
        lambda fit: fit.sandwich("celsius"),
        lambda fit: quiet(fit.confint, method="parametric", n=10),
        lambda fit: fit.plot_survival().lines[0].get_ydata(),
    ):
        np.testing.assert_array_equal(use(duplicate(fit)), use(fit))


def test_a_hook_that_cannot_be_pickled_costs_only_what_needs_it():
    lock = threading.Lock()
    model = jl.Model(weibull_terms, WEIBULL.params, simulate=lambda *_: lock)
    fit = pickle.loads(pickle.dumps(jl.fit(model, ROCKETTE)))
    assert np.isfinite(fit.confint(method="profile")).all().all()
    with pytest.raises(jl.ModelError, match="could not be pickled"):
        fit.confint(method="parametric")
