"""The code in the README, the manual and the short examples runs."""

import re
import runpy
import sys

import pytest
from common import ROOT

import jaxlik as jl

BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text())
]
EXAMPLES = {
    "motorettes": "-6.01925   4.31125   0.25918",
    "censored_exponential": "ours:      15.7800 6.8801",
    "uniform_trap": "10.0000, reference 10",
    "rayleigh_study": "3,600 fits, 0 failed",
    "em_for_a_new_model": "CONVERGED",
    "influence": "0.297069               0.297069",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code in BLOCK.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), names)
    assert all(value.converged for value in names.values() if isinstance(value, jl.Fit))


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_its_result(name, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "20"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert EXAMPLES[name] in capsys.readouterr().out


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "api").glob("*.md"))
    listed = set(re.findall(r"^::: jaxlik\.(?:\w+\.)?(\w+)$", pages, re.MULTILINE))
    names = {*jl.__all__, *jl.models.__all__, *jl.datasets.__all__}
    assert names - listed == {"__version__", "models", "datasets"}
