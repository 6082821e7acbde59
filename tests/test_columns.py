"""One table gives one fit and one prediction, whatever it comes in."""

import datetime
import decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik import Observations, models

ROWS = 24
NAMES = [
    "lot",
    "center",
    "scale",
    "ph.ecog",
    "dose (mg)",
    "C",
    "np",
    "log",
    "größe",
    "2nd",
    "lambda",
]


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return book


def from_file(table, path):
    frame = pd.DataFrame(table)
    if path.suffix == ".csv":
        frame.to_csv(path, index=False)
    else:
        workbook(path, [list(table), *zip(*table.values(), strict=True)])
    return jl.read_observations(path, value="life")


def typed(maker, kinds):
    return lambda table: {
        k: maker(v, kind) for (k, v), kind in zip(table.items(), kinds, strict=True)
    }


SOURCES = {
    "lists": dict,
    "arrays": lambda table: {name: np.array(values) for name, values in table.items()},
    "objects": typed(np.array, [object] * 3),
    "narrow": typed(np.array, [np.float32, np.int8, object]),
    "decimals": typed(
        lambda values, kind: [v and kind(v) for v in values], [decimal.Decimal, int, str]
    ),
    "pandas": lambda table: pd.DataFrame(table, index=range(50, 50 + len(table["life"]))),
    "nullable": lambda table: pd.DataFrame(typed(pd.array, ["Float64", "Int64", "string"])(table)),
    "category": lambda table: pd.DataFrame(typed(pd.array, [float, "Int32", "category"])(table)),
    "backed by Arrow": lambda table: pd.DataFrame(table).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame,
    "polars typed": lambda table: pl.DataFrame(
        table, dict(zip(table, [pl.Float32, pl.UInt8, pl.Categorical], strict=True))
    ),
    "arrow": pa.table,
    "arrow typed": typed(
        pa.array, [pa.float32(), pa.int16(), pa.dictionary(pa.int8(), pa.string())]
    ),
}


def observed(source, table, folder):
    if source in (".csv", ".xlsx"):
        return from_file(table, folder / f"table{source}")
    frame = SOURCES[source](table)
    return Observations.exact(frame["life"], covariates=frame)


@pytest.mark.parametrize("source", [*SOURCES, ".csv", ".xlsx"])
@settings(max_examples=6)
@given(st.integers(0, 999), st.permutations(NAMES), st.sampled_from(list(SOURCES)))
def test_one_table_gives_one_fit_and_one_prediction(source, tmp_path, seed, names, new_source):
    rng, (number, factor) = np.random.default_rng(seed), names[:2]
    x, lot = rng.integers(1, 9, ROWS), rng.permutation(np.resize(["b", "c", "a"], ROWS))
    life = rng.integers(1, 999, ROWS) / 8
    table = {"life": life.tolist(), number: x.tolist(), factor: lot.tolist()}
    model = models.Normal(f"sqrt(`{number}`) + `{factor}`")
    fit = jl.fit(model, observed(source, table, tmp_path))
    coef = np.linalg.lstsq(np.c_[np.ones(ROWS), np.sqrt(x), lot == "b", lot == "c"], life)[0]
    np.testing.assert_allclose(fit.params["coef"], coef, rtol=1e-7, atol=1e-7)

    new = SOURCES[new_source]({"life": [1.0, 1.0], number: [4, 9], factor: ["c", "b"]})
    np.testing.assert_allclose(fit.mean(new)["estimate"], [[1, 2, 0, 1], [1, 3, 1, 0]] @ coef)

    for name in (factor, number)[: 1 if source == "narrow" else 2]:
        holed = table | {name: [*table[name][:5], None, *table[name][6:]]}
        with pytest.raises(jl.DataError, match=r"missing.*row 5"):
            jl.fit(model, observed(source, holed, tmp_path))


LIFE = 10 * np.random.default_rng(0).weibull(2, 12)
TABLE = {"ph.ecog": [0, 1, 2] * 4, "age": np.arange(1, 13), "lot": list("ab") * 6}


@pytest.mark.parametrize(
    ("typed_in", "column"),
    [
        ("factor(ph.ecog)", np.tile([0, 0, 1], 4)),
        ("as.factor( ph.ecog )", np.tile([0, 0, 1], 4)),
        ("log(ph.ecog + 1)", np.log(np.tile([1, 2, 3], 4))),
        ("age + I(age^2)", np.arange(1, 13) ** 2),
        ("(age + lot)^2", np.arange(1, 13) * np.tile([0, 1], 6)),
        ("I((age * 1000000)^4)", (np.arange(1, 13) * 1e6) ** 4),
        ("log(age, 2)", np.log2(np.arange(1, 13))),
        ("poly(age, 2, raw=TRUE)", np.arange(1, 13) ** 2),
        ("~ Q('ph.ecog')", np.tile([0, 1, 2], 4)),
        ("I(lot == 'a')", np.tile([1, 0], 6)),
    ],
)
def test_formulas_as_r_users_type_them(typed_in, column):
    made = jl.design(typed_in, TABLE)
    np.testing.assert_allclose(made.matrix[:, -1], column)
    np.testing.assert_allclose(
        made.at({name: each[5:7] for name, each in TABLE.items()}), made.matrix[5:7]
    )


def test_new_rows_are_held_to_the_levels_of_the_first():
    made = jl.design("lot + center(age)", TABLE | {"lot": pd.Categorical([3, 1, 2] * 4, [3, 2, 1])})
    assert made.names == ["Intercept", "lot[T.2]", "lot[T.1]", "center(age)"]
    for lots in ([1, 2], [1.0, 2.0], ["1", "2"], pd.Categorical([1, 2])):
        assert made.at({"lot": lots, "age": 7.5}).tolist() == [[1, 0, 1, 1], [1, 1, 0, 1]]
    with pytest.raises(
        jl.DataError, match=r"level 7 in row 1, which the fit never saw.*'3', '2', '1'"
    ):
        made.at({"lot": [1, 7], "age": 3})
    with pytest.raises(jl.DataError, match="'old' in row 0: not a number"):
        made.at({"lot": [1], "age": ["old"]})


def test_flags_are_numbers_in_sums_and_levels_in_factors():
    flags = {"a": [True, True, False], "b": [True, False, False]}
    assert jl.design("I(a + b)", flags).matrix[:, 1].tolist() == [2, 1, 0]
    assert jl.design("I(a & ~b)", flags).matrix[:, 1].tolist() == [0, 1, 0]
    assert jl.design("factor(a)", flags).at({"a": [1, 0]})[:, 1].tolist() == [1, 0]
    assert jl.design("factor(a)", {"a": [0, 1]}).at({"a": [True]})[:, 1].tolist() == [1]


def test_a_fit_drops_a_level_that_no_row_has():
    lots = pd.Categorical(TABLE["lot"], list("zba"))
    fit = jl.fit(models.Weibull("lot"), Observations.exact(LIFE, covariates={"lot": lots}))
    assert fit.labels == ["Intercept", "lot[T.a]", "sigma"]


DAYS = [datetime.timedelta(days=day) for day in range(1, 13)]


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        pd.Series(DAYS),
        pl.Series(DAYS),
        pa.array(DAYS),
        pl.Series([datetime.date(2020, 1, 1)] * 12),
    ],
)
def test_times_are_carried_along_but_never_taken_for_numbers(times):
    with pytest.raises(jl.DataError, match="dates or durations"):
        Observations.exact(times)
    data = Observations.exact(LIFE, covariates=TABLE | {"when": times})
    assert jl.fit(models.Weibull("age"), data).converged
    with pytest.raises(jl.DataError, match="Convert dates and durations"):
        jl.fit(models.Weibull("when"), data)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        (r"contr\.treatment", lambda: jl.design("relevel(lot, 'b')", TABLE)),
        ("between backticks", lambda: jl.design("dose level", {"dose level": [1, 2]})),
        ("Did you mean 'ph.ecog'", lambda: jl.design("ph.ecg", TABLE)),
        ("missing.*row 1", lambda: jl.design("C(lot)", {"lot": ["a", np.nan, "b"]})),
        ("whole column", lambda: jl.design("I(age.rank())", TABLE).at({"age": [3]})),
        ("never saw: 7", lambda: jl.design("factor(ph.ecog)", TABLE).at({"ph.ecog": [7]})),
        ("collect", lambda: jl.design("age", pl.DataFrame(TABLE).lazy())),
        (
            "row 0 is at most 0",
            lambda: jl.fit(models.Poisson(), Observations.exact([0, 2], entry=0)),
        ),
    ],
)
def test_a_message_gives_the_cause_or_the_right_spelling(words, call):
    with pytest.raises((jl.DataError, jl.ModelError), match=words):
        call()


@pytest.mark.parametrize("first", ["<LOD", "NA", "n.d.", "below limit", "1.2 mg"])
@pytest.mark.parametrize("top", ["conc", "Lead in water\n\nconc", "lead conc"])
def test_no_leading_row_is_taken_for_the_header(top, first, tmp_path):
    (tmp_path / "a.csv").write_text(f"{top}\n{first}\n1.25\n3.5\n")
    with pytest.raises(jl.DataError, match="not a number"):
        jl.read_observations(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "title", ["Oven test\n", "Results\n\n", "# Exported: 2017\n# Source: lab\n"]
)
def test_a_title_above_a_single_column_is_passed_over(title, tmp_path):
    (tmp_path / "a.csv").write_text(f"{title}hours\n1.25\n3.5\n")
    assert jl.read_observations(tmp_path / "a.csv").lower.tolist() == [1.25, 3.5]


def test_merged_cells_give_their_value_to_all_that_they_cover(tmp_path):
    rows = [["Oven test"], ["lot", "lower", "upper"], ["a", 1, 5], [None, 2], ["b", 7], ["b", 8]]
    book = workbook(tmp_path / "a.xlsx", rows)
    for block in ("A1:C1", "A3:A4", "C3:C4", "B5:C5"):
        book.active.merge_cells(block)
    book.save(tmp_path / "a.xlsx")
    data = jl.read_observations(tmp_path / "a.xlsx")
    assert (data.upper.tolist(), data.covariates["lot"].tolist()) == (
        [5, 5, 7, np.inf],
        list("aabb"),
    )


@pytest.mark.parametrize(("step", "censor", "last"), [(10, 25, 20), (0.1, 0.3, 0.3), (10, 30, 30)])
def test_simulated_units_are_censored_at_the_last_completed_step(step, censor, last):
    data = models.Weibull().simulate({"scale": censor, "shape": 2}, 500, step=step, censor=censor)
    np.testing.assert_allclose(data.lower[data.upper == np.inf], last)
    assert data.upper[data.upper < np.inf].max() == pytest.approx(last)
