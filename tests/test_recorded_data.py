"""Life data as it is recorded: status columns, detection limits, open bounds, aligned text, workbooks."""

import io
import json
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from scipy import stats

import jaxlik as jl
from jaxlik import models
from jaxlik.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INF = np.inf


@pytest.fixture
def path(tmp_path):
    return tmp_path / "life.csv"


@pytest.fixture
def read(path):
    def reader(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jl.read_observations(path, **options)

    return reader


def bounds(data):
    return list(zip(data.lower.tolist(), data.upper.tolist(), strict=True))


def test_a_value_with_a_sign_is_censored(read):
    data = read("value;lot\n<0,006;a\n0,02;a\n> 500;b\n\u22640,5;b\n>=7,25;b\n")
    assert bounds(data) == [(-INF, 0.006), (0.02, 0.02), (500, INF), (-INF, 0.5), (7.25, INF)]
    assert bounds(read("Lead in water\n\nconc\n<0.5\n1.25\n")) == [(-INF, 0.5), (1.25, 1.25)]
    assert bounds(read("value,failed\n<0.5,1\n>3,0\n4,0\n")) == [(-INF, 0.5), (3, INF), (4, INF)]


def test_a_fit_to_non_detects_is_scipys(read):
    values = np.random.default_rng(0).lognormal(-4, 1, 60).round(4)
    below = values < 0.01
    cells = np.where(below, "<0.01", values.astype(str))
    fit = jl.fit(models.LogNormal(), read("value\n" + "\n".join(cells)))
    right = stats.norm.fit(stats.CensoredData.left_censored(np.log(values.clip(0.01)), below))
    np.testing.assert_allclose([fit.params["mu"], fit.params["sigma"]], right, atol=1e-3)


def test_a_strict_limit_on_whole_numbers_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'<5' on line 2.*<=4"):
        read("value\n<5\n7\n")
    assert bounds(read("value\n<=4\n7\n>9\n")) == [(-INF, 4), (7, 7), (9, INF)]


@pytest.mark.parametrize("mark", ["NA", "", "NaN", ".", "NULL"])
def test_a_missing_bound_is_open(read, mark):
    data = read(f'"","lower","upper","entry"\n"1",{mark},5,{mark}\n"2",15,{mark},1\n')
    assert (bounds(data), data.entry.tolist()) == ([(-INF, 5), (15, INF)], [-INF, 1])


@pytest.mark.parametrize(
    ("words", "text", "options"),
    [
        ("'ND' on line 3.*detection limit", "value\n2\nND\n", {}),
        ("sign and its failure flag disagree", "value,failed\n<0.5,0\n2.5,1\n", {}),
        ("plain number", "lower,upper\n,<5\n", {}),
        ("'#N/A' on line 2", "lower,upper\n1,#N/A\n", {}),
        ("Both bounds are empty on line 2", "lower,upper\nNA,NA\n", {}),
        ("not a failure flag", "value,failed\n3,1\n4,2\n", {}),
        ("not a failure flag", "value,failed\n3,1\n4,0\n5,9\n", {}),
        ("no 0 or 'censored'", "value,failed\n3,1\n4,2\n", {"cause": "failed"}),
        ("is empty on line 3", "value,failed\n3,0\n4,\n5,2\n", {"cause": "failed"}),
        ("Line 3 has 3 cells.*two spaces", "value lot\n1 a\n2 b c\n", {}),
    ],
)
def test_a_doubtful_record_is_refused(read, words, text, options):
    with pytest.raises(jl.DataError, match=words):
        read(text, **options)


def test_one_column_gives_the_failures_and_their_causes(read):
    text = "value,failed\n3,0\n4,2\n5,1\n"
    with pytest.warns(UserWarning, match="0 is read as a running unit.*cause='failed'"):
        guessed = read(text)
    for data in (guessed, read(text, cause="failed")):
        assert (data.upper.tolist(), data.covariates["failed"].tolist()) == ([INF, 4, 5], [0, 2, 1])
    words = read("value,failed\n3,Censored\n4,C\n5,wear\n", cause="failed")
    assert words.upper.tolist() == [INF, 4, 5]


def test_the_command_line_fits_a_status_column(path, capsys):
    rng = np.random.default_rng(0)
    times = np.array([rng.uniform(2, 16, 90), 10 * rng.weibull(3, 90), 20 * rng.weibull(1, 90)])
    time, status = times.min(0), times.argmin(0)
    path.write_text("t,status\n" + "".join(f"{t},{s}\n" for t, s in zip(time, status, strict=True)))
    censored = (stats.CensoredData.right_censored(time, status != cause) for cause in (1, 2))
    laws = [stats.weibull_min(*stats.weibull_min.fit(each, floc=0)) for each in censored]
    flags = "--model weibull --value t --failed status --cause status --survival 8 --json"
    assert main(["fit", str(path), *flags.split()]) == 0
    estimate = json.loads(capsys.readouterr().out)["survival"][0]["estimate"]
    assert estimate == pytest.approx(laws[0].sf(8) * laws[1].sf(8), abs=1e-4)

    model = models.CompetingRisks(models.Weibull(), 3, cause="status")
    with pytest.warns(UserWarning, match="0 in 'status' is taken for a cause.*failed='status'"):
        model.loglik({"scale": 9, "shape": 2}, jl.read_observations(path, value="t"))


@pytest.mark.parametrize("delimiter", [None, " "])
def test_columns_lined_up_by_spaces(read, delimiter):
    text = """\
Study of 1998
    id     years at school   lower   upper
     9         12-15 years     1.5     2.5
    11          < 12 years     3.5
    12                         4.5     5.5
    13         16 years up             6.5
"""
    data = read(text, delimiter=delimiter)
    assert bounds(data) == [(1.5, 2.5), (3.5, INF), (4.5, 5.5), (-INF, 6.5)]
    school = ["12-15 years", "< 12 years", None, "16 years up"]
    assert data.covariates["years at school"].tolist() == school
    quoted = read('"value" "lot"\n1.5 "a  b"\n2.5 c\n', delimiter=delimiter)
    assert quoted.covariates["lot"].tolist() == ["a  b", "c"]


@pytest.mark.parametrize(
    "text",
    [
        '"value"\n"1" 410\n"2" 980\n"3" 655\n',
        '"value" "lot"\n"a" 410 "p"\n"b c" 980 "q"\n"d" 655 "p"\n',
        "    t\n1 410\n2 980\n3 655\n",
        "    value lot\n7     410   p\n12    980   q\n3     655   p\n",
        "       value   lot\n  1.     410     p\n  2.     980     q\n  3.     655     p\n",
    ],
)
def test_row_labels_are_not_data(read, text):
    assert read(text).lower.tolist() == [410, 980, 655]


def test_a_column_that_counts_the_rows_is_kept(read):
    rows = "".join(f"{row}   North Works  {row}.5\n" for row in range(1, 7))
    data = read("id  supplier     value\n" + rows)
    assert data.covariates["id"].tolist() == [1, 2, 3, 4, 5, 6]
    assert set(data.covariates["supplier"]) == {"North Works"}


def test_an_index_does_not_fill_an_empty_bound(read):
    text = "   lower  upper\n0           5.0\n1    3.0       \n"
    assert bounds(read(text)) == [(-INF, 5), (3, INF)]
    assert read("value\n1 410\n2 980\n3 655\n").lower.tolist() == [1410, 2980, 3655]


def test_a_limit_is_never_a_header(read):
    with pytest.raises(jl.DataError, match="No header"):
        read("<0.5\n0.7\n3.1\n")
    assert bounds(read("lead\n<0.5\n0.7\n")) == [(-INF, 0.5), (0.7, 0.7)]


def test_three_decimals_in_a_file_with_spaces_are_not_thousands(read):
    assert read("id   value\n 9  10.546\n11   2.834\n").lower.tolist() == [10.546, 2.834]
    with pytest.raises(jl.DataError, match="ambiguous"):
        read("id  value\n 9    408\n11  1.440\n")


def test_two_levels_that_are_one_number_get_a_warning(read):
    with pytest.warns(UserWarning, match="'1.10' on line 4.*same number as '1.1'"):
        read("value,version\n5,1.1\n6,1.2\n7,1.10\n")
    with warnings.catch_warnings(action="error"):
        read("value,dose\n5,2\n6,2.0\n7,.5\n8,0.5\n")


def workbook(rows, stored=None, on_load=True):
    """`stored` are the values that are saved with its formulas."""
    book, plain, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.calculation.fullCalcOnLoad = on_load
    book.save(plain)
    values = iter(stored or [])
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            filled = re.sub(
                r"</f><v\s*(/>|></v>)",
                lambda _: f"</f><v>{next(values, '')}</v>",
                old.read(name).decode(),
            )
            new.writestr(name, filled)
    return changed.getvalue()


def test_a_stored_zero_counts_only_if_it_was_calculated(read):
    rows = [["lower", "upper"], ["=B2-10", 10], ["=B3-10", 20]]
    with pytest.raises(jl.DataError, match=r"=B2-10 \(not calculated\)' on line 2.*recalculate"):
        read(workbook(rows, [0, 0]))
    assert read(workbook(rows, [0, 10])).lower.tolist() == [0, 10]
    assert read(workbook(rows, [0, 0], on_load=False)).lower.tolist() == [0, 0]


@pytest.mark.parametrize("stored", [None, [0, 0]])
def test_a_covariate_that_was_never_calculated_is_missing(read, stored):
    with pytest.warns(UserWarning, match="'load'.*no stored value"):
        data = read(workbook([["value", "load"], [1, "=2*A2"], [2, "=2*A3"]], stored))
    with pytest.raises(jl.DataError, match="'load' is missing"):
        jl.design("load", data.covariates)


def test_a_workbooks_number_among_words_is_spelt_as_typed(read):
    data = read(workbook([["value", "kind"], [1, 1.1], [2, "2b"], [3, 2], [4, "1.1c"]]))
    assert data.covariates["kind"].tolist() == ["1.1", "2b", "2", "1.1c"]


def test_a_typed_level_is_matched_by_its_text(path, capsys):
    lives = {"1.1": 10, "1.10": 100, "2b": 30, "Austin, TX": 50, "Austin": 70}
    rows = (f'{life + shift},"{kind}"\n' for kind, life in lives.items() for shift in (-1, 1))
    path.write_text("value,kind\n" + "".join(rows))
    flags = ["--model", "normal", "--formula", "kind", "--json", "--mean", "--covariate"]
    assert (
        main(["fit", str(path), *flags, "kind=1.10,Austin, TX,Austin", flags[-1], "kind=1.1"]) == 0
    )
    means = [row["estimate"] for row in json.loads(capsys.readouterr().out)["mean"]]
    np.testing.assert_allclose(means, [100, 50, 70, 10])
    assert main(["fit", str(path), *flags, "kind=1.100"]) == 2
    assert "'1.100' in row 0, which the fit never saw" in capsys.readouterr().err


def test_a_long_file_is_read_whole_and_its_lines_are_named(read):
    values = np.random.default_rng(0).random(25_000)
    text = "value,lot\n" + "".join(f"{each},{'ab'[int(each > 0.5)]}\n" for each in values)
    data = read(text)
    assert (data.lower == values).all() and (
        (data.covariates["lot"] == "b") == (values > 0.5)
    ).all()
    with pytest.raises(jl.DataError, match="'1O' on line 25002"):
        read(text + "1O,a\n")
