"""A quick share of the random likelihoods in `known_answers.py`."""

import pytest
from common import quiet
from known_answers import MODELS, SHAPES, draw, judged

import jaxlik as jl

CASES_EACH = 5


@pytest.mark.parametrize("name", SHAPES)
def test_the_status_and_the_parameter_are_right(name):
    first = list(SHAPES).index(name)
    for seed in range(first, CASES_EACH * len(SHAPES), len(SHAPES)):
        _, fit, right, _ = judged(seed)
        assert right, (seed, fit.status, fit.message)

    # Whoever arrives at that point is told the same.
    _, data, _ = draw(seed)
    if fit.status != jl.Status.DIVERGED or "keeps rising" in fit.message:
        again = quiet(jl.fit, MODELS[name], data, fit.params, solver=jl.TrustRegion(max_steps=0))
        assert again.status == fit.status
