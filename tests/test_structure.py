"""Imports point one way, and the tuned backend stays behind the backend's interface."""

import ast
import collections

from common import ROOT

PACKAGE = ROOT / "jaxlik"
LAYERS = [
    ["errors", "_version"],
    ["progress", "limits"],
    ["data"],
    ["core"],
    ["plots", "io"],
    ["solvers"],
    ["verdict"],
    ["backend"],
    ["execution"],
    ["models"],
    ["search"],
    ["inference"],
    ["fitting"],
    ["studies"],
    ["datasets"],
    ["__init__"],
    ["cli"],
    ["__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def package_of(path):
    return path.parts[0].removesuffix(".py")


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def imported_by(tree):
    """The dotted name, below `jaxlik`, of each thing that a file takes from it."""
    if any(alias.name == "jaxlik" for node in nodes(tree, ast.Import) for alias in node.names):
        yield "__init__"
    for node in nodes(tree, ast.ImportFrom):
        for alias in node.names if node.module.split(".")[0] == "jaxlik" else ():
            yield f"{node.module}.{alias.name}".removeprefix("jaxlik.")


def test_imports_point_down_the_layers():
    for path, tree in TREES.items():
        for target in {name.split(".")[0] for name in imported_by(tree)} - {package_of(path)}:
            assert LEVEL[target] < LEVEL[package_of(path)], f"{path} imports {target}"


def test_other_packages_use_the_backend_only_through_its_interface():
    for path, tree in TREES.items():
        inner = [name for name in imported_by(tree) if name.startswith("backend.")]
        assert package_of(path) == "backend" or not inner, f"{path} imports {inner}"


def test_every_benchmark_can_be_imported(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks.__main__ import BENCHMARKS, benchmark

    assert all(callable(benchmark(name)) for name in BENCHMARKS)


def test_no_package_reaches_for_anothers_underscore_names():
    defined = collections.defaultdict(lambda: {"_replace", "_asdict", "_getframe"})
    for path, tree in TREES.items():
        names = defined[package_of(path)]
        names |= {node.name for node in nodes(tree, ast.FunctionDef)}
        names |= {node.id for node in nodes(tree, ast.Name) if isinstance(node.ctx, ast.Store)}
        names |= {
            node.attr for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)
        }
    for path, tree in TREES.items():
        for node in nodes(tree, ast.Attribute):
            private = node.attr.startswith("_") and not node.attr.startswith("__")
            if private and ast.unparse(node.value) not in ("self", "cls", "super()"):
                assert node.attr in defined[package_of(path)], f"{path}: {ast.unparse(node)}"
