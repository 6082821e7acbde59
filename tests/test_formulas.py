"""A formula means what it means in formulaic and pandas, term by term, and for new rows too."""

import pickle
import unicodedata

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG, ROWS = np.random.default_rng(0), 60
TABLE = pd.DataFrame(
    {
        "x": RNG.lognormal(size=ROWS),
        "n": RNG.integers(1, 50, ROWS),
        "a": RNG.random(ROWS) < 0.5,
        "b": RNG.random(ROWS) < 0.5,
        "lot": RNG.choice(list("pqr"), ROWS),
        "grade": pd.Categorical(RNG.choice(["low", "high"], ROWS), ["low", "high"], ordered=True),
        "when": pd.date_range("2024-03-01", periods=ROWS, freq="17h", tz="America/New_York"),
        "wait": pd.to_timedelta(RNG.integers(1, 999, ROWS), "s").as_unit("s"),
    }
)
TERMS = [
    "I((x > 1).astype(int))",
    "C(lot, Sum)",
    "C(lot, Treatment('q'))",
    "C(n // 20)",
    "I(a & ~b)",
    "I(x.where(a, 0))",
    "I(n.apply(float))",
    "I(lot.map({'p': 1, 'q': 5, 'r': 2}))",
    "I(lot.apply(lambda word: word > 'p'))",
    "I(grade > 'low')",
    "I(grade.cat.codes)",
    "I(when.dt.hour)",
    "I(wait.astype('int64'))",
    "I((when - when.min()).dt.days)",
    "np.minimum(x, np.quantile(x, 0.95))",
    "I(x > np.quantile(x, 0.9))",
    "I((x - x.mean()) / x.std())",
    "I(x - x[a].median())",
    "np.max([x, n], axis=0)",
    "I(x * np.ones(len(x)))",
    "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    "cr(x, df=3, constraints='center')",
    "poly(x, 2)",
    "scale(np.log(x))",
]


@pytest.mark.parametrize("term", TERMS)
def test_a_term_is_formulaics_and_a_fitted_row_gets_it_again(term):
    made, theirs = jl.design(term, TABLE), formulaic.model_matrix(term, TABLE, context={})
    assert made.names == list(theirs.columns)
    np.testing.assert_allclose(made.matrix, np.array(theirs, float))
    made = pickle.loads(pickle.dumps(made)) if "C(" not in term else made
    for rows in ([TABLE["x"].argmax()], [7, 3, 3]):
        np.testing.assert_allclose(made.at(TABLE.iloc[rows]), made.matrix[rows], atol=1e-12)


@given(
    st.lists(
        st.sampled_from([*TERMS[3:], "I(a + b)", "I(n^12)"]), min_size=2, max_size=4, unique=True
    )
)
def test_a_term_does_not_depend_on_the_others(terms):
    alone = [jl.design(term, TABLE).matrix[:, 1:] for term in terms]
    np.testing.assert_array_equal(
        jl.design(" + ".join(terms), TABLE).matrix[:, 1:], np.hstack(alone)
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(x.rank() > 58)",
        "np.cumsum(x)",
        "I(x.shift().fillna(0))",
        "I(x.groupby(lot).transform('mean'))",
        "I(x / len(x))",
        "I(n.duplicated())",
        "I(x.pipe(lambda each: each.clip(upper=each.quantile(0.99))))",
        "I(lot.astype('category').cat.codes)",
    ],
)
def test_a_term_that_ties_rows_together_predicts_nothing(term):
    made = jl.design(f"n + {term}", TABLE)
    with pytest.raises(jl.ModelError, match="whole column"):
        made.at(TABLE.iloc[:3])


def test_whole_numbers_do_not_overflow_beside_logic():
    made = jl.design("I(n^3 * ((n > 2e6) & (n < 9e6)))", {"n": [1_000_000, 5_000_000]})
    assert made.matrix[:, 1].tolist() == [0, 1.25e20]


def test_words_from_a_function_are_a_factor():
    made = jl.design("np.where(x > 1, 'high', 'low')", {"x": [0.5, 1.5, 2.5]})
    assert (made.matrix[:, 1].tolist(), made.at({"x": [0.1]}).tolist()) == ([1, 0, 0], [[1, 1]])


def test_formulaics_own_faults_are_mended():
    assert jl.design("exp10(x)", {"x": [2, 3]}).matrix[:, 1].tolist() == [100, 1000]
    table = {"CD4+": [1, 2, 3], "CD4-": [10, 30, 50], "g": [1, 1, 1], "log": [1, 1, 1]}
    made = jl.design("scale(`CD4+`) + scale(`CD4-`) + I(`CD4-` - `CD4+`) + log(`g` * log)", table)
    assert made.matrix[:, 1:].T.tolist() == [[-1, 0, 1], [-1, 0, 1], [9, 28, 47], [0, 0, 0]]
    assert made.names[2:] == ["scale(`CD4-`)", "I(`CD4-` - `CD4+`)", "log(`g` * log)"]
    with pytest.warns(UserWarning, match="constraints='center'"):
        jl.design("cr(x, df=3)", TABLE)
    with pytest.raises(jl.DataError, match=r"collinear.*constraints='center'"):
        jl.fit(jl.models.Normal("cr(x, df=3)"), jl.Observations.exact(TABLE["n"], covariates=TABLE))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("ns(x, 3)", "constraints='center'"),
        ("x + strata(lot)", "spread="),
        ("x + (1|lot)", "random effect.*integrate"),
        ("x + (x || lot)", "random effect"),
        ("x + cluster(lot)", "sandwich"),
        ("I(x.nothing)", "AttributeError"),
        ("I(x[x > 1])", "a value for each of the 60 rows"),
    ],
)
def test_a_message_says_what_to_use(formula, words):
    with pytest.raises(jl.ModelError, match=words):
        jl.design(formula, TABLE)


@pytest.mark.parametrize("source", [dict, pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_times_keep_their_zone(source):
    table = TABLE[["when"]]
    table = source(
        {"when": [each.to_pydatetime() for each in table["when"]]} if source is dict else table
    )
    covariates = jl.Observations.exact(TABLE["x"], covariates=table)[:9].covariates
    made = jl.design("I(when.dt.hour)", covariates)
    assert made.matrix[:, 1].tolist() == TABLE["when"].dt.hour[:9].tolist()
    assert (
        made.at({"when": TABLE["when"][:9].dt.tz_convert("UTC")}).tolist() == made.matrix.tolist()
    )
    with pytest.raises(jl.DataError, match=r"in the fit it held.*New_York"):
        made.at({"when": TABLE["when"].dt.tz_localize(None)})


def test_a_level_is_its_text():
    made = jl.design("0 + kind", {"kind": ["1.1", "1.10", "2", "x"]})
    assert made.at({"kind": ["1.10", "1.1"]}).argmax(1).tolist() == [1, 0]
    assert made.at({"kind": [2.0]}).argmax() == 2
    with pytest.raises(jl.DataError, match=r"any of \['1.1', '1.10'\]"):
        made.at({"kind": [1.1]})
    with pytest.raises(jl.DataError, match="never saw"):
        made.at({"kind": ["2.0"]})


@pytest.mark.parametrize("source", [list, np.array, pd.Categorical, pl.Series, pa.array])
def test_two_unicode_forms_are_one_level(source):
    apart = unicodedata.normalize("NFD", "Orléans")
    made = jl.design(f"0 + lot + I(lot == '{apart}')", {"lot": source([apart, "Orléans", "Paris"])})
    assert made.matrix.tolist() == [[1, 0, 1], [1, 0, 1], [0, 1, 0]]
    assert made.at({"lot": [apart]}).tolist() == [[1, 0, 1]]


def test_levels_that_differ_only_in_case_are_pointed_out():
    data = jl.Observations.exact([1, 2, 3], covariates={"lot": ["north", "NORTH", "south"]})
    for call in (
        lambda: jl.design("lot", data.covariates),
        lambda: jl.nonparametric(data, by="lot"),
    ):
        with pytest.warns(UserWarning, match=r"'lot'.*\['NORTH', 'north'\]"):
            call()


def test_arrows_numbered_categories_are_factors():
    table = pa.table({"lot": pa.array([10, 2, 5, 2]).dictionary_encode()})
    for source in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert jl.design("lot", source).names == ["Intercept", "lot[T.5]", "lot[T.10]"]


@pytest.mark.parametrize("serial", [89014103211118510720, 2**63 + 2048])
@pytest.mark.parametrize("source", [list, pd.Series, lambda each: pl.Series(each, dtype=pl.Int128)])
def test_numbers_beyond_64_bits_are_carried_along(source, serial):
    data = jl.Observations.exact([1.0, 2.0], covariates={"serial": source([serial, 1])})
    assert data.covariates["serial"].tolist() == [float(serial), 1]


@pytest.mark.parametrize(
    "text", ["(x + n + a + lot)**3", "(x:n + a + x)^2 - a", "(x + n)**5 * lot"]
)
def test_powers_and_products_expand_as_in_formulaic(text):
    table = TABLE.astype({"a": float})
    assert jl.design(text, table).names == list(formulaic.model_matrix(text, table).columns)


def test_a_power_stops_at_the_number_of_terms():
    assert jl.design("(x + n)**1000000000", TABLE).names == ["Intercept", "x", "n", "x:n"]


def test_pandas_is_in_scope_unless_a_column_has_its_name():
    made = jl.design("pd.cut(x, [0, 1, 2, 99])", TABLE)
    assert made.at({"x": [1.5]}).tolist() == [[1, 1, 0]]
    assert jl.design("I(pd - pd.min())", {"pd": [3, 5]}).matrix[:, 1].tolist() == [0, 2]


@pytest.mark.parametrize("term", ["I([v - x.mean() for v in x])", "pd.qcut(x, 3)", "pd.cut(x, 3)"])
def test_a_statistic_that_cannot_be_remembered_is_refused(term):
    with pytest.raises(jl.ModelError, match="whole column"):
        jl.design(term, TABLE).at({"x": [1.0, 2.0]})
