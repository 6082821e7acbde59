"""Seeded samples, on which the checked values of lifelines and surpyval were found."""

import numpy as np

import jaxlik as jl

_rng = np.random.RandomState(7)  # Its stream never changes between versions of NumPy.
X = _rng.uniform(-1, 1, 120).round(2)
_LIVES = 10 * np.exp(0.5 * X + np.exp(-0.7 + 0.4 * X) * np.log(_rng.exponential(size=120)))
_ENDS, _IS_CURED = _rng.uniform(8, 40, 120), _rng.random_sample(120) < 0.3


def _censored(lives):
    times = np.minimum(lives, _ENDS).round(2)
    return jl.Observations.right_censored(times, lives < _ENDS, covariates={"x": X})


CENSORED, WITH_CURE = _censored(_LIVES), _censored(np.where(_IS_CURED, np.inf, _LIVES))
_SEEN = _LIVES < _ENDS / 2
RIGHT_TRUNCATED = jl.Observations.exact(_LIVES[_SEEN].round(3), cutoff=(_ENDS / 2)[_SEEN].round(3))
_VISITS = _rng.uniform(0, 4, (120, 12)).cumsum(1).round(0)
INSPECTED = jl.Observations(
    np.where(_LIVES[:, None] > _VISITS, _VISITS, 0).max(1),
    np.where(_LIVES[:, None] <= _VISITS, _VISITS, np.inf).min(1),
)
_ENTRY = _rng.uniform(0, 4, 120).round(1) * (np.arange(120) % 2)
_ENTERED = CENSORED.lower > _ENTRY
LEFT_TRUNCATED = jl.Observations(
    CENSORED.lower[_ENTERED], CENSORED.upper[_ENTERED], entry=_ENTRY[_ENTERED]
)
