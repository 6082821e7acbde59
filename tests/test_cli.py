"""The command line."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from common import DATA, ROCKETTE, ROOT, optimum, reference

import jaxlik as jl
from jaxlik.cli import choices
from jaxlik.cli.main import main, parser

MOTORETTES = str(ROOT / "jaxlik" / "datasets" / "files" / "motorettes.csv")
LIFE = [MOTORETTES, "--value", "hours", "--failed", "failed"]


@pytest.fixture
def rockette(tmp_path):
    (tmp_path / "r.csv").write_text("hours\n" + "\n".join(map(str, ROCKETTE)))
    return [str(tmp_path / "r.csv"), "--model", "weibull"]


def as_json(capsys, *words, code=0):
    assert main([*map(str, words), "--json"]) == code
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)


def test_the_demo(capsys, tmp_path):
    result = as_json(capsys, "demo", "--points", 6, "--plot", tmp_path / "demo.png")
    assert result["fit"]["loglik"] == pytest.approx(optimum("cable_g2.csv", 2)["loglik"])
    assert len(result["solvers"]) == 5
    assert len(result["landscape"]["maxima"]) >= 3
    assert result["solvers"]["Newton"]["success"] < result["solvers"]["Trust region"]["success"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_number_of_groups(capsys, tmp_path):
    data = jl.datasets.cable(2)
    rows = {"lower": data.lower, "upper": data.upper, "count": data.count, **data.covariates}
    pd.DataFrame(rows).to_csv(tmp_path / "cable.csv", index=False)
    words = "--model", "power-law-mixture", "--groups", 2, "--csv", tmp_path / "table.csv"
    as_json(capsys, "groups", tmp_path / "cable.csv", *words)
    table = pd.read_csv(tmp_path / "table.csv")
    assert list(table["groups"]) == [1, 2]
    assert table["loglik"][1] == pytest.approx(optimum("cable_g2.csv", 2)["loglik"])


def test_the_main_job_on_real_data():
    file = reference("nelson_dielectric_strength.csv")
    options = ["--model", "power-law-mixture", "--groups", "3", "--value", "kv", "--age", "weeks"]
    output = subprocess.check_output(
        [sys.executable, "-m", "jaxlik", "fit", file, *options], text=True
    )
    assert "CONVERGED, log-likelihood -312.966816" in output


def test_fit_prints_and_writes_what_the_library_gives(capsys, tmp_path):
    files = ["--plot", tmp_path / "p.svg", "--save", tmp_path / "fit"]
    result = as_json(capsys, "fit", *LIFE, "--model", "log-normal", "--formula", "celsius", *files)
    fit = jl.fit(jl.models.LogNormal("celsius"), jl.datasets.motorettes())
    assert (result["status"], result["loglik"]) == ("CONVERGED", fit.loglik)
    assert result["se"]["coef"] == fit.se["coef"].tolist()
    assert jl.load(tmp_path / "fit").loglik == fit.loglik
    assert "<svg" in (tmp_path / "p.svg").read_text()


def test_not_converged_is_exit_code_1(capsys):
    result = as_json(
        capsys, "fit", DATA / "hard_cases" / "no_failures.csv", "--model", "weibull", code=1
    )
    assert (result["status"], result["se"]["scale"]) == ("DIVERGED", None)


def test_map_and_compare(capsys, rockette):
    grid = ["--axis", "scale=2:10:41", "--axis", "shape=1:9:41", "--coordinates", "natural"]
    assert as_json(capsys, "map", *rockette, *grid)["fraction"] == pytest.approx(0.216, abs=0.01)
    result = as_json(capsys, "compare", *rockette, "--solvers", "newton,trust-region")["solvers"]
    assert result["newton"]["success"] < result["trust-region"]["success"] == 1
    refined = as_json(capsys, "map", *rockette, *grid, "--refine")
    assert refined["evaluated"] < 0.6
    assert refined["fraction"] == pytest.approx(0.216, abs=0.02)


def test_landscape(capsys, rockette, tmp_path):
    files = ["--plot", tmp_path / "tree.png", "--save", tmp_path / "saved"]
    result = as_json(capsys, "landscape", *rockette, *files)
    assert [each["loglik"] for each in result["maxima"]] == pytest.approx([-6.8243139])
    assert result["saddles"] == []
    assert jl.load(tmp_path / "saved").unseen == result["unseen"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv", "--model", "weibull"], "absent.csv: No such file"),
        (["fit", *LIFE, "--model", "weibul"], "Did you mean 'weibull'"),
        (["fit", MOTORETTES, "--model", "weibull"], "give --value, or --lower and --upper"),
        (["fit", *LIFE, "--model", "power-law-mixture"], "needs --groups"),
        (["fit", *LIFE, "--model", "weibull", "--start", "scale"], "NAME=VALUE"),
        (["fit", *LIFE, "--model", "weibull", "--csv", MOTORETTES], "overwrite the data"),
        (["fit", *LIFE, "--model", "weibull", "--groups", "two"], "whole number"),
        (["fit", *LIFE, "--model", "weibull", "--formula", "np.log(("], "Cannot read the formula"),
        (["map", *LIFE, "--model", "weibull", "--axis", "scale=1"], "LOW:HIGH"),
        (["map", *LIFE, "--model", "weibull", "--explore"], "pip install PyQt6"),
        (["compare", *LIFE, "--model", "weibull", "--refine"], "--refine needs a grid"),
        ([], "required"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(capsys, words, message):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(words))
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_a_columns_name_stays_text(capsys, tmp_path):
    name = "=1/0 + $a^$ <b>"
    frame = pd.read_csv(MOTORETTES).rename(columns={"celsius": name})
    frame.to_csv(tmp_path / "odd.csv", index=False)
    common = ["fit", tmp_path / "odd.csv", *LIFE[1:]]
    as_json(
        capsys,
        *common,
        "--model",
        "power-law-mixture",
        "--groups",
        1,
        "--age",
        name,
        "--plot",
        tmp_path / "p.png",
    )
    as_json(
        capsys, *common, "--model", "weibull", "--formula", f"`{name}`", "--csv", tmp_path / "t.csv"
    )
    assert pd.read_csv(tmp_path / "t.csv", index_col=0).index[1] == "'" + name


@pytest.mark.parametrize("command", ["demo", "fit", "map", "compare", "landscape"])
def test_help_has_examples(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"examples:\n  jaxlik {command}" in capsys.readouterr().out


def test_predictions_with_one_sided_limits(capsys):
    words = ["--model", "weibull", "--formula", "celsius", "--covariate", "celsius=130,150"]
    words += ["--quantile", "0.1", "--survival", "2000,9000", "--given", "1000", "--side", "lower"]
    result = as_json(capsys, "fit", *LIFE, *words)
    fit, at = (
        jl.fit(jl.models.Weibull("celsius"), jl.datasets.motorettes()),
        {"celsius": [130, 150]},
    )
    assert [row["lower"] for row in result["quantile"]] == pytest.approx(
        list(fit.quantile(0.1, at, side="lower")["lower"])
    )
    assert [row["estimate"] for row in result["survival"]] == pytest.approx(
        list(fit.survival([2000, 9000], at, given=1000)["estimate"])
    )
    assert main(["fit", *LIFE, *words]) == 0
    assert "Quantile, with 95% wald lower limit:" in capsys.readouterr().out


def test_the_flags_make_each_structure(tmp_path):
    (tmp_path / "r.csv").write_text("t,failed,mode,end\n1,1,E,9\n2,1,D,\n3,0,none,\n4,1,,9\n")
    expected = {
        "--cause mode": "CompetingRisks(Weibull(), 2, cause='mode')",
        "--causes 3 --shared shape": "CompetingRisks(Weibull(), 3, shared=('shape',))",
        "--known mode": "Mixture(Weibull(), 3, known='mode')",
        "--cure --spread t": "Cure(Weibull('1', spread='t'))",
    }
    for flags, model in expected.items():
        words = (
            f"fit {tmp_path}/r.csv --value t --failed failed --cutoff end --model weibull {flags}"
        )
        args = parser().parse_args(words.split())
        data = choices.data(args)
        assert repr(choices.model(args, data)) == model
    assert data.cutoff.tolist() == [9, float("inf"), float("inf"), 9]


def test_the_nonparametric_command(capsys):
    steps = as_json(capsys, "nonparametric", *LIFE, "--by", "celsius")["steps"]
    assert [row["estimate"] for row in steps if row["celsius"] == 220] == pytest.approx([0.8, 0.5])


def test_compare_takes_other_peoples_optimizers(capsys, rockette):
    result = as_json(
        capsys, "compare", *rockette, "--solvers", "scipy:L-BFGS-B,minuit,bhhh", "--starts", 5
    )
    assert all(row["success"] + row["near_misses"] == 1 for row in result["solvers"].values())
