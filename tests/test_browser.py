"""The built manual and JupyterLab, in a real browser. Both are served on this machine alone."""

import contextlib
import functools
import http.server
import json
import os
import shutil
import subprocess
import sys
import threading
import time

import nbformat
import pytest
from common import ROOT

OVERFLOWING_TABLES = """() => {
    const edge = document.querySelector("article").getBoundingClientRect().right + 1;
    return [...document.querySelectorAll("article table")]
        .filter(t => t.getBoundingClientRect().right > edge || t.scrollWidth > t.clientWidth + 1)
        .map(t => t.innerText.slice(0, 60));
}"""
CELLS = [
    """import jaxlik as jl, numpy as np
problem = jl.models.Weibull(), jl.datasets.rockette()
axes = {"scale": np.linspace(2, 10, 30), "shape": np.linspace(1, 9, 30)}
basins = jl.attraction_map(*problem, jl.Newton(), axes, progress=True)""",
    "jl.progress._QUIET_SECONDS = 0\njl.fit(jl.models.PowerLawMixture(2), jl.datasets.cable(2))",
    "%matplotlib widget\nfigure = basins.explore()\nfigure",
    "figure",
    'print("All", "done")',
]


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="it is in the group `manual`")
    program = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if program is None:
        pytest.skip("there is no Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield driver.chromium.launch(executable_path=program, args=flags)


def offline_page(browser, height):
    """A page, and a list of whatever it asks of other machines. Those requests are not sent."""
    page, refused = browser.new_page(viewport={"width": 1280, "height": height}), []
    page.route(
        lambda url: not url.startswith("http://127.0.0.1:"),
        lambda route: (refused.append(route.request.url), route.abort()),
    )
    return page, refused


@contextlib.contextmanager
def served(folder):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_manual_fits_the_window_and_needs_no_network(browser, tmp_path):
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    pages = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.html"))
    assert len(pages) > 40
    page, refused = offline_page(browser, 900)
    with served(tmp_path) as address:
        for name in pages:
            page.set_viewport_size({"width": 1280, "height": 900})
            page.goto(f"{address}/{name}")
            assert page.evaluate(OVERFLOWING_TABLES) == [], name
            page.set_viewport_size({"width": 390, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= 390, name
        page.set_viewport_size({"width": 1280, "height": 900})
        page.goto(f"{address}/getting-started.html")
        assert page.locator("article math").count() > 0
        page.get_by_placeholder("Search").press_sequentially("STALLED", delay=50)
        page.locator(".md-search-result__link[href*=troubleshooting]").first.wait_for()
    assert refused == []


@contextlib.contextmanager
def jupyterlab(folder):
    """Its address. It keeps its settings in the folder, and looks for no news or updates."""
    options = {
        "ip": "127.0.0.1",
        "port": 0,
        "LabApp.news_url": "",
        "LabApp.check_for_updates_class": "jupyterlab.NeverCheckForUpdate",
        "LabApp.extension_manager": "readonly",
    }
    flags = ["--no-browser", "--allow-root", "--expose-app-in-browser"]
    flags += [f"--{name}={value}" for name, value in options.items()]
    own = dict.fromkeys(
        ["JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"], str(folder / ".lab")
    )
    command = [sys.executable, "-m", "jupyterlab", *flags]
    with subprocess.Popen(command, cwd=folder, env=os.environ | own) as server:
        try:
            while (
                not (found := [path.read_text() for path in folder.glob(".lab/jpserver-*.json")])
                or not found[0]
            ):
                assert server.poll() is None
                time.sleep(0.2)
            details = json.loads(found[0])
            yield f"{details['url']}lab/tree/study.ipynb?token={details['token']}"
        finally:
            server.terminate()


def test_a_finished_study_leaves_no_failed_bar_before_or_after_a_reload(browser, tmp_path):
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cells = list(map(nbformat.v4.new_code_cell, CELLS))
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "study.ipynb")
    page, _ = offline_page(browser, 2600)
    page.set_default_timeout(120_000)

    def check():
        page.get_by_text("All done").wait_for()
        page.locator(".jupyter-matplotlib-canvas-div").nth(1).wait_for()
        outputs = "\n".join(page.locator(".jp-OutputArea-output").all_inner_texts())
        assert outputs.count("%|") == outputs.count("100%|") == 1
        assert "95% Wald" in outputs
        assert not any(words in outputs for words in ("compiling", "Error", "step/s"))
        assert page.locator(".progress-bar-danger").count() == 0
        assert page.locator(".jupyter-matplotlib-canvas-div").count() == 2

    with jupyterlab(tmp_path) as address:
        page.goto(address)
        page.get_by_text("(ipykernel) | Idle").wait_for()
        page.evaluate("void window.jupyterapp.commands.execute('notebook:run-all-cells')")
        check()
        with page.expect_response(
            lambda each: each.request.method == "PUT" and "contents" in each.url
        ):
            page.evaluate("void window.jupyterapp.commands.execute('docmanager:save')")
        page.reload()
        check()
        page.close()
