"""Mixed precision gives the answers of 64 bits, whether or not 32 can carry the likelihood."""

import dataclasses

import jax
import jax.numpy as jnp
import known_answers
import numpy as np
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik.core.setup import Setup
from jaxlik.core.tracing.jaxprs import all_equations
from jaxlik.core.tracing.single_precision import in_single_precision
from jaxlik.execution import precision
from jaxlik.execution.job import Job

MIXED = jl.TrustRegion(precision="mixed")
NORMAL = jl.Model(
    lambda p, y: -(((y - p["mu"]) / p["sigma"]) ** 2) / 2 - jnp.log(p["sigma"]),
    {"mu": jl.Real(), "sigma": jl.Positive()},
)
SAMPLE = np.random.default_rng(0).normal(3, 2, 40)
START = {"mu": 1.0, "sigma": 5.0}
STARTS = {"mu": np.linspace(-5, 9, 30), "sigma": np.geomspace(0.2, 20, 30)}
PAPER_BOX = jl.Box({"beta": (1, 10), "v0": (10, 60), "t0": (1, 5), "m": (0, 1)})


def assert_is_normal_estimate(params, y):
    assert np.all(abs(params["mu"] - y.mean()) < 1e-7 * y.std() + 4 * np.spacing(y.mean()))
    assert params["sigma"] == pytest.approx(y.std(), rel=1e-7)


def test_every_operation_is_repeated_in_32_bits_and_constants_stay_in_range():
    def function(x):
        total = jax.lax.scan(lambda sum, each: (sum + jnp.exp(each), None), 0.0, x)[0]
        branch = jax.lax.cond(x[0] > 0, lambda: x @ np.arange(3.0), lambda: 0.0)
        solved = jnp.linalg.solve(jnp.diag(x), x).at[np.array([0, 0])].add(x[1:])
        return total, branch, solved, jnp.log(0 * x + 1e-300) < -60, jnp.isfinite(x * 1e300)

    x = np.array([0.5, 1.0, 2.0])
    program = jax.make_jaxpr(lambda x: in_single_precision(function, x))(x)
    types = {each.aval.dtype for step in all_equations(program) for each in step.outvars}
    assert np.dtype(float) not in types
    for single, double in zip(in_single_precision(function, x), function(x), strict=True):
        np.testing.assert_allclose(single, double, rtol=1e-6)


def test_a_loop_to_a_tolerance_and_a_callback_keep_64_bits():
    def root(x):
        def is_far(y):
            return abs(y * y - x) > 1e-13

        return jax.lax.while_loop(is_far, lambda y: (y + x / y) / 2, x)

    def outside(x):
        return jax.pure_callback(
            lambda y: np.float64(y.itemsize), jax.ShapeDtypeStruct((), float), x
        )

    found = in_single_precision(lambda x: (root(x), outside(x)), np.float64(2.0))
    assert found == pytest.approx((2**0.5, 8), rel=1e-6)


def test_a_fit_loses_no_digit_and_its_trace_joins_the_phases(each_backend):
    fit = jl.fit(NORMAL, SAMPLE, START, solver=MIXED, trace=True)
    assert fit.converged and "precision='mixed'" in fit.metadata["solver"]
    assert_is_normal_estimate(fit.params, SAMPLE)
    expected = stats.norm.logpdf(SAMPLE, SAMPLE.mean(), SAMPLE.std()).sum() + 20 * np.log(2 * np.pi)
    assert fit.loglik == pytest.approx(expected, abs=1e-12)
    assert fit.se["mu"] == pytest.approx(SAMPLE.std() / 40**0.5, rel=1e-8)
    assert (fit.trace["mu"][1:4] == fit.trace["mu"][1:4].astype(np.float32)).all()
    assert (np.diff(fit.trace["loglik"]) > -1e-9).all()


@pytest.mark.parametrize(
    "y", [SAMPLE + 1.7e9, SAMPLE * 1e40, SAMPLE * 1e-50], ids=["offset", "huge", "tiny"]
)
def test_what_32_bits_cannot_carry_is_run_as_in_64(y):
    starts = {"mu": y.mean() + y.std() * STARTS["mu"], "sigma": y.std() * STARTS["sigma"]}
    mixed, double = (
        jl.multistart(NORMAL, y, starts, solver=each) for each in (MIXED, jl.TrustRegion())
    )
    assert mixed.fraction == double.fraction == 1
    assert (mixed.n_steps == double.n_steps).all()
    assert_is_normal_estimate(mixed.params, y)


def test_the_trace_of_a_run_that_started_again_is_that_of_64_bits():
    y, start = SAMPLE * 1e40, {"mu": 1e40, "sigma": 5e40}
    mixed, double = (
        jl.fit(NORMAL, y, start, solver=each, trace=True) for each in (MIXED, jl.TrustRegion())
    )
    assert mixed.trace.equals(double.trace)


@pytest.mark.parametrize("budget", [0, 1, 5, 14])
def test_the_phases_share_one_budget(budget):
    solver = jl.TrustRegion(precision="mixed", max_steps=budget)
    with pytest.warns(jl.ConvergenceWarning):
        result = jl.multistart(NORMAL, SAMPLE, {"mu": [1e-3], "sigma": [1e-6]}, solver=solver)
    assert result.n_steps.tolist() == [budget] and result.status[0] == jl.Status.MAX_STEPS


def test_solve_takes_it_under_vmap_where_some_runs_start_again():
    samples = np.stack([SAMPLE, SAMPLE * 1e40])
    solved = jax.vmap(lambda y: jl.solve(NORMAL, y, {"mu": y[0], "sigma": y[1]}, MIXED))(samples)
    assert solved.converged.all()
    np.testing.assert_allclose(solved.params["sigma"], samples.std(1), rtol=1e-8)


def test_the_power_law_mixture_ends_as_in_64_bits():
    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    starts = PAPER_BOX.sample(model, 600)
    mixed, double = (
        jl.multistart(model, data, starts, solver=each) for each in (MIXED, jl.TrustRegion())
    )
    assert mixed.loglik[mixed.success] == pytest.approx(double.best.loglik, abs=1e-10)
    assert mixed.fraction == pytest.approx(double.fraction, abs=0.03)
    assert (mixed.status == double.status).mean() > 0.95
    assert mixed.n_steps.mean() < double.n_steps.mean() + 1


def test_reseeding_reaches_the_best_maximum_from_every_start():
    model, data = jl.models.PowerLawMixture(4), jl.datasets.cable(4)
    solver = jl.Reseeding(precision="mixed")
    result = jl.multistart(model, data, PAPER_BOX.sample(model, 20), solver=solver)
    assert result.fraction == 1 and result.best.loglik == pytest.approx(-695.141731, abs=1e-6)


def test_no_known_answer_is_wrongly_converged():
    names = ("interior: logistic", "bound: dispersion", "pole: no spread")
    seeds = [seed for seed in range(1000) if known_answers.draw(seed)[0] in names]
    assert len(seeds) > 50
    assert not [seed for seed in seeds if known_answers.judged(seed, MIXED)[3]]


@pytest.fixture
def always_repays(monkeypatch):
    return lambda: monkeypatch.setattr(precision, "_WORTH_COMPILING", -np.inf)


def is_mixed(result):
    return "precision='mixed'" in result.metadata["solver"]


def test_only_a_large_study_with_no_solver_named_is_mixed(always_repays):
    assert not is_mixed(jl.multistart(NORMAL, SAMPLE, STARTS))
    always_repays()
    assert is_mixed(jl.multistart(NORMAL, SAMPLE, STARTS))
    assert not is_mixed(jl.multistart(NORMAL, SAMPLE, STARTS, solver=jl.TrustRegion()))


def test_the_other_studies_choose_it_too(always_repays):
    always_repays()
    fits = jl.fit_many(NORMAL, [SAMPLE, 2 * SAMPLE], START)
    assert is_mixed(fits) and fits.params["mu"] == pytest.approx(SAMPLE.mean() * np.array([1, 2]))
    assert is_mixed(jl.landscape(NORMAL, SAMPLE))
    selection = jl.select_groups(jl.models.PowerLawMixture(4), jl.datasets.cable(4), [4])
    assert is_mixed(selection) and selection.fits[4].loglik == pytest.approx(-695.141731, abs=1e-6)


@pytest.mark.parametrize(("starts", "expected"), [(200, False), (2000, True)])
def test_the_choice_follows_the_work(starts, expected):
    setup = Setup.of(jl.models.PowerLawMixture(4), jl.datasets.cable(4))
    job = Job.batch(setup, jl.TrustRegion(), np.zeros((starts, 11)))
    assert precision.repays_mixed(job, nearby=False) is expected


@pytest.mark.parametrize("began_mixed", [False, True])
def test_a_checkpoint_goes_on_in_the_precision_in_which_it_began(
    tmp_path, monkeypatch, began_mixed
):
    results = []
    for repays in (began_mixed, not began_mixed):
        monkeypatch.setattr(precision, "_WORTH_COMPILING", -np.inf if repays else np.inf)
        results.append(jl.multistart(NORMAL, SAMPLE, STARTS, checkpoint=tmp_path))
    assert list(map(is_mixed, results)) == [began_mixed] * 2
    assert (results[0].loglik == results[1].loglik).all()


def test_the_text_of_a_solver_in_64_bits_is_that_which_checkpoints_hold():
    text = "TrustRegion(max_steps=1000, tol=1e-10, coordinates='unconstrained', radius=0.1)"
    assert repr(jl.TrustRegion()) == text


def test_other_precisions_and_own_solvers_are_refused():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(jl.TrustRegion):
        pass

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class WithOwnSetting(jl.TrustRegion):
        precision: float = 0.5

    with pytest.raises(jl.ModelError, match="'double' or 'mixed', not 'single'"):
        jl.Reseeding(precision="single")
    with pytest.raises(jl.ModelError, match="Own is your own solver"):
        Own(precision="mixed")
    assert WithOwnSetting(precision=2.0).precision == 2.0
