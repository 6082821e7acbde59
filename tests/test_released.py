"""What was written against a release, or saved by one, still works."""

import json
import runpy
import shutil

import numpy as np
import pytest
from common import DATA, ROOT, Counting, quiet
from released.checkpoints import AXES, OWN, STARTS, STUDIES, TWO, VALUES, descent
from released.interface import interface

import jaxlik as jl

RELEASED = ROOT / "tests" / "released"


def test_a_program_written_against_the_release_runs():
    assert runpy.run_path(str(RELEASED / "program.py"))["fit"].converged


@pytest.mark.parametrize("release", ["e01b985", "2f040ab"])
def test_every_released_name_argument_and_flag_is_still_there(release):
    now = interface()
    for name, then in json.loads((RELEASED / f"interface_{release}.json").read_text()).items():
        assert name in now
        # An argument that was required may have gained a default.
        now[name] = [
            each.split("=")[0] if each.split("=")[0] in then else each for each in now[name]
        ]
        positional = [each for each in then if not each.startswith(("KEYWORD_ONLY", "VAR_KEY"))]
        assert now[name][: len(positional)] == positional, name
        assert set(then) <= set(now[name]), name
        assert all("=" in added or "*" in added for added in set(now[name]) - set(then)), name


@pytest.fixture(params=["format_1", "format_4"])
def kept(request, tmp_path):
    return shutil.copytree(DATA / request.param / "checkpoints", tmp_path / request.param)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", STUDIES)
def test_a_released_checkpoint_resumes_with_no_new_work(name, kept):
    before = contents(kept / name)
    with Counting(1) as executor:
        resumed = quiet(STUDIES[name], checkpoint=kept / name, executor=executor)
    assert executor.submitted == 0
    assert contents(kept / name) == before
    fresh = quiet(STUDIES[name])
    if name == "groups":
        assert resumed.fits[2].loglik == pytest.approx(fresh.fits[2].loglik, abs=1e-9)
    elif name == "power_law":
        assert np.mean(resumed.labels == fresh.labels) > 0.8
        assert (resumed.n_steps != fresh.n_steps).any() or kept.name != "format_1"
    else:
        np.testing.assert_array_equal(resumed.labels, fresh.labels)


def test_an_unfinished_released_checkpoint_runs_only_what_it_lacks(kept):
    folder = kept / "multistart"
    first, second = sorted(folder.glob("*-*.jaxlik"))
    first.unlink()
    resumed = STUDIES["multistart"](checkpoint=folder)
    assert resumed.fraction == 1
    new = [path.stem.split("-")[1:] for path in folder.glob("*-*.jaxlik") if path != second]
    assert sum(int(last) - int(first) for first, last in new) == 1050
    with Counting(1) as executor:
        STUDIES["multistart"](checkpoint=folder, executor=executor)
    assert executor.submitted == 0


def test_a_checkpoint_resumes_where_prepared_data_differ_only_by_rounding(kept):
    same = np.nextafter(VALUES, np.inf)
    with Counting(1) as executor:
        jl.attraction_map(
            TWO, same, jl.TrustRegion(), AXES, checkpoint=kept / "map", executor=executor
        )
    assert executor.submitted == 0
    other = VALUES * (1 + 1e-6)
    with pytest.warns(UserWarning, match="another study"):
        jl.attraction_map(TWO, other, jl.TrustRegion(), AXES, checkpoint=kept / "map")


def test_a_released_checkpoint_of_another_study_is_never_used(kept):
    with pytest.raises(jl.DataError, match="another study"):
        jl.multistart(OWN, VALUES + 1e-6, STARTS, checkpoint=kept / "multistart")
    # These two cannot be told from the digests that the releases kept.
    with pytest.warns(UserWarning, match="another study"):
        other = quiet(descent, {30: 0.5}, checkpoint=kept / "optax")
    np.testing.assert_array_equal(other.loglik, quiet(descent, {30: 0.5}).loglik)
    moved = AXES | {"mu[0]": AXES["mu[0]"] + 0.3}
    with pytest.warns(UserWarning, match="another study"):
        jl.attraction_map(TWO, VALUES, jl.TrustRegion(), moved, checkpoint=kept / "map")
