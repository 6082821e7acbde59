"""A change in anything that a function reads is noticed, and mere use is no change."""

import argparse
import collections
import functools
import logging
import operator
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import interpolate, sparse, stats

import jaxlik as jl
from jaxlik.compiled.snapshot import snapshot

Space = types.SimpleNamespace


class Settings(dict):
    scale = 1.0


class Dotted(dict):
    __slots__ = ()
    __getattr__ = dict.__getitem__


class Slotted:
    __slots__ = ("k",)


class Derived(Slotted):
    __slots__ = ()


def putting(key, value):
    return lambda holder: operator.setitem(holder, key, value)


def setting(path, value):
    *outer, name = path.split(".")
    return lambda holder: setattr(functools.reduce(getattr, outer, holder), name, value)


def table():
    return pd.DataFrame({"a": [1.0, 2.0], "lot": ["x", "y"]})


CHANGES = {
    "a function's attribute": (lambda: lambda: None, setting("k", 1)),
    "parsed arguments": (lambda: argparse.Namespace(k=0), setting("k", 1)),
    "a JAX array in a namespace": (lambda: Space(k=jnp.zeros(1)), setting("k", jnp.ones(1))),
    "a namespace in another": (lambda: Space(inner=Space(k=0)), setting("inner.k", 1)),
    "a table in a namespace": (lambda: Space(k=table()), lambda s: putting("a", 5.0)(s.k)),
    "an inherited slot": (Derived, setting("k", 1)),
    "an attribute of a dict": (Settings, setting("scale", 2.0)),
    "a dict that is read with dots": (Dotted, putting("k", 1)),
    "a set": (lambda: {1}, lambda chosen: chosen.add(2)),
    "a deque": (lambda: collections.deque([1.0]), putting(0, 2.0)),
    "a chain of maps": (lambda: collections.ChainMap({"k": 0}), putting("k", 1)),
    "bytes": (lambda: bytearray(3), putting(1, 7)),
    "the end of a long list": (lambda: [0.0] * 6000, putting(5500, 1.0)),
    "the end of a long dict": (lambda: dict.fromkeys(range(6000), 0), putting(5500, 1)),
    "a ragged array": (
        lambda: np.array([np.ones(1), np.ones(2)], object),
        lambda ragged: putting(0, 5.0)(ragged[0]),
    ),
    "long text": (lambda: np.array(["a" * 40] * 2, "T"), putting(1, "b" * 40)),
    "a column of text": (table, putting("lot", ["y", "y"])),
    "the names of columns": (table, setting("columns", ["lot", "a"])),
    "an index": (lambda: table()["a"], setting("index", [1, 0])),
    "a Polars frame": (lambda: pl.DataFrame({"a": [1.0]}), putting((0, "a"), 5.0)),
    "a sparse matrix": (lambda: sparse.csr_array(np.eye(2)), putting((0, 0), 5.0)),
    "a library's object in another": (lambda: stats.norm(), setting("dist", stats.logistic)),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_within_a_value_is_seen(name):
    make, change = CHANGES[name]
    holder = make()
    function = lambda: holder  # noqa: E731
    before = snapshot(function)
    assert snapshot(function) == before
    change(holder)
    assert snapshot(function) != before


SETTING = 1.0


def reads_setting(*_):
    return SETTING


class Helper:
    def __init__(self):
        self.k = SETTING


@pytest.mark.parametrize(
    "reader",
    [
        Helper,
        jax.jit(reads_setting),
        jax.custom_jvp(functools.partial(reads_setting)),
        functools.cache(reads_setting),
        jl.Model(reads_setting, {"a": jl.Real()}),
    ],
    ids=["a class", "jit", "custom_jvp", "cache", "another model"],
)
def test_a_global_is_seen_through(reader, monkeypatch):
    before = snapshot(reader)
    monkeypatch.setitem(globals(), "SETTING", 2.0)
    assert snapshot(reader) != before


def test_the_variables_of_a_users_modules_are_seen_if_any_code_names_them(monkeypatch):
    package, module = types.ModuleType("own_package"), types.ModuleType("own_package.options")
    package.options, module.k, module.unused = module, 0, 0
    monkeypatch.setitem(sys.modules, "own_package", package)
    holder = Space(module=module)

    def imports():
        import own_package

        return own_package.options.k

    readers = [lambda: package.options.k, lambda: vars(holder.module)["k"], imports]
    before = list(map(snapshot, readers))
    module.unused = 1
    assert list(map(snapshot, readers)) == before
    module.k = 1
    assert not any(map(operator.eq, map(snapshot, readers), before))


def test_use_is_no_change():
    law, spline = stats.gamma(2), interpolate.CubicSpline([0, 1, 2], [1, 2, 4])
    frame, family, logger = table(), jl.models.Weibull(), logging.getLogger("snapshot")

    def use():
        logging.getLogger(f"snapshot.{len(logger.manager.loggerDict)}")
        return law.pdf(1), spline(1), frame["a"].sum(), jl.fit(family, [1.0, 2.0, 4.0])

    before = snapshot(law, spline, frame, family, logger)
    use()
    assert snapshot(law, spline, frame, family, logger) == before


def test_more_objects_than_are_looked_into_are_no_change():
    helpers = [Helper() for _ in range(6000)]
    assert snapshot(helpers) == snapshot(helpers)
