"""The motorettes, saved as people save files: the same numbers, or a message with the cause."""

import csv
import io

import numpy as np
import openpyxl
import pytest
from common import ROOT
from hypothesis import given
from hypothesis import strategies as st

import jaxlik as jl
from jaxlik import limits

TEXT = (ROOT / "jaxlik" / "datasets" / "files" / "motorettes.csv").read_text()
HEADER, *ROWS = csv.reader(io.StringIO(TEXT))
CELSIUS, HOURS, FAILED = np.array(ROWS, float).T
COLUMNS = {"value": "hours", "failed": "failed"}


def table(delimiter=",", hours=str, flags=("0", "1"), header=HEADER, end="\n"):
    out = io.StringIO()
    rows = [[c, hours(int(h)), flags[int(f)]] for c, h, f in ROWS]
    csv.writer(out, delimiter=delimiter, lineterminator=end).writerows([header, *rows])
    return out.getvalue()


def workbook(*sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


def german(value):
    return f"{value:,.1f}".translate(str.maketrans(",.", ".,"))


NUMBERS = [[int(c), int(h), f == "1"] for c, h, f in ROWS]
SAME = {
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-16": table("\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": ("Prüfung bei 150 °C\n" + TEXT).encode("cp1252"),
    "semicolons": table(";"),
    "excel's hint": "sep=;\r\n" + table(";"),
    "decimal commas": table(";", lambda h: f"{h},0"),
    "quoted decimal commas": table(",", lambda h: f"{h},00"),
    "german": table(";", german),
    "thousands": table(",", "{:,}".format),
    "spaced thousands": table(";", lambda h: f"{h:,}".replace(",", "\u202f")),
    "full-width digits": table(hours=lambda h: "".join(chr(ord(d) + 0xFEE0) for d in str(h))),
    "exponents": table(hours="{:.4E}".format),
    "old mac line ends": table(end="\r"),
    "title": 'Hours\n"Class B, 1979";;\n\n' + table(";"),
    "empty rows": TEXT.replace("\n", "\n,,\n \n"),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "spaces and case": table(header=[" CELSIUS", "Hours\u00a0", " Failed "]).replace(",", " , "),
    "true and false": table(flags=("FALSE", "True")),
    "yes and no": table(flags=("no", "Yes")),
    "f and s": table(flags=("S", "F")),
    "t and f": table(flags=("F", "T")),
    "words": table(flags=("Censored", "failed")),
    "single spaces": table(" "),
    "aligned": "Motorettes\n" + "".join(f"{c:>9}{h:>8}  {f:<6}\n" for c, h, f in [HEADER, *ROWS]),
    "xlsx": workbook([["Notes"]], [["Motorettes"], [], HEADER, *NUMBERS]),
}
REFUSED = {
    "ambiguous.*decimal=": table(";", lambda h: f"{h:,}".replace(",", ".")),
    r"'8\.064' on line 2.*ambiguous": table(",", lambda h: f"{h:,}".replace(",", ".")),
    "mixes decimal commas": table(";", lambda h: f"{h},5" if h == 408 else f"{h}.5"),
    "Line 2 has 4 cells": TEXT.replace("8064", "8,064"),
    "Line 41 has 2 cells": TEXT.rstrip()[:-2],
    "'8064 h' on line 2": TEXT.replace("8064", "8064 h"),
    "'hours' is empty on line 2": TEXT.replace("8064", "", 1),
    "'1e999' on line 2": TEXT.replace("8064", "1e999", 1),
    "not a failure flag": table(flags=("0", "2")),
    "row of totals": TEXT + "Total,150000,1\n",
    "quote that opens on line 2": TEXT.replace("150,8064,0\n150", '150,8064,"0\n150', 1),
    "Did you mean 'hour'": TEXT.replace("hours", "hour"),
    "2 columns are named": TEXT.replace("celsius", "hours"),
    "file is empty": "\n",
    "no rows below": TEXT.splitlines()[0],
    "No header": "\n".join(TEXT.splitlines()[1:]),
    "not text": bytes(range(256)),
    "not a readable xlsx": workbook([HEADER])[:200],
    "Choose one with sheet=": workbook([HEADER, *NUMBERS], [HEADER, *NUMBERS]),
    "not calculated": workbook([HEADER, [150, "=8000+64", 0]]),
}


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "life.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jl.read_observations(path, **options)

    return reader


def assert_motorettes(data):
    np.testing.assert_array_equal(
        [data.lower, np.isfinite(data.upper), data.covariates["celsius"]], [HOURS, FAILED, CELSIUS]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_the_same_observations(read, form):
    assert_motorettes(read(SAME[form], **COLUMNS))


@pytest.mark.parametrize("words", REFUSED)
def test_a_message_that_names_the_cause(read, words):
    with pytest.raises(jl.DataError, match=words):
        read(REFUSED[words], **COLUMNS)


def test_the_named_option_settles_it(read):
    assert_motorettes(read(REFUSED["ambiguous.*decimal="], decimal=",", **COLUMNS))
    assert_motorettes(read(REFUSED["Choose one with sheet="], sheet="Sheet2", **COLUMNS))


def test_a_formula_finds_a_column_in_any_case(read):
    fit = jl.fit(jl.models.LogNormal("celsius"), read(SAME["spaces and case"], **COLUMNS))
    assert fit.loglik == jl.fit(jl.models.LogNormal("celsius"), jl.datasets.motorettes()).loglik


def test_open_bounds_and_conventional_names(read):
    data = read("Lower;Upper;Count;entry\n;2,5;3;\n4;;1;1\n1;Inf;2;0\n")
    np.testing.assert_array_equal(
        [data.lower, data.upper, data.count], [[-np.inf, 4, 1], [2.5, np.inf, np.inf], [3, 1, 2]]
    )
    with pytest.raises(jl.DataError, match="Both bounds are empty on line 3"):
        read("lower,upper,lot\n1,2,a\n,,b\n")
    with pytest.raises(jl.DataError, match="row 1, on line 5"):
        read("Title\nlower,upper\n1,2\n\n4,3\n")


def test_a_single_column_needs_no_name(read):
    assert read("A title\nhours\n3,1\n4,65\n").lower.tolist() == [3.1, 4.65]
    assert read("hours\n3.125\n4.650\n").lower.tolist() == [3.125, 4.65]


def test_doubtful_readings_are_pointed_out(read):
    with pytest.warns(UserWarning, match="read as cp1252.*encoding="):
        assert list(read("value,größe\n1,2\n".encode("cp1252")).covariates) == ["größe"]
    with pytest.warns(UserWarning, match="'15O' on line 2"):
        read(TEXT.replace("150", "15O", 1), **COLUMNS)
    with pytest.warns(UserWarning, match="give failed="):
        read(TEXT, value="hours")
    assert read("часы,x\n7,2\n".encode("cp1251"), value="часы").lower == 7


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
def test_numbers_keep_every_digit(tmp_path_factory, values, mark):
    path = tmp_path_factory.mktemp("digits") / "values.tsv"
    path.write_text(
        "value\tother\n" + "".join(f"{value!r}\t0.5\n" for value in values).replace(".", mark)
    )
    assert jl.read_observations(path).lower.tolist() == values


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 10**7)
    with pytest.raises(jl.DataError, match="266 MB, and the limit is 256 MB"):
        jl.read_observations(tmp_path / "huge.csv")
