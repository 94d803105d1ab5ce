"""The package's files import each other in one direction, and all of them are shipped."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def module_name(path, root):
    return ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")


def imported_by(path, module, modules):
    """The modules that a file imports anywhere: in functions and under TYPE_CHECKING too."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            origin = ".".join(filter(None, [*parts, node.module]))
            for alias in node.names:
                submodule = f"{origin}.{alias.name}"
                yield submodule if submodule in modules else origin


def find_cycle(root, package):
    modules = {module_name(path, root): path for path in (root / package).rglob("*.py")}
    graph = {
        module: set(imported_by(path, module, modules)) & modules.keys()
        for module, path in modules.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_file_is_in_an_import_cycle():
    assert find_cycle(ROOT, "tarp_gpu") is None


@pytest.mark.parametrize(
    "line", ["import demo.a", "from demo import a", "from .a import name", "from demo import name"]
)
def test_a_cycle_is_found_however_it_is_written(tmp_path, line):
    (tmp_path / "demo").mkdir()
    (tmp_path / "demo/__init__.py").write_text("from demo.a import name")
    (tmp_path / "demo/a.py").write_text("from demo.b import late")
    (tmp_path / "demo/b.py").write_text(f"def late():\n    {line}")
    assert "demo.b" in find_cycle(tmp_path, "demo")


@pytest.mark.parametrize("words", ["--help", "fit --help", "--version"])
def test_help_imports_no_large_library(words):
    command = [sys.executable, "-X", "importtime", "-m", "tarp_gpu", *words.split()]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "tarp_gpu.cli.arguments" in imported
    assert imported.isdisjoint({"sklearn", "scipy", "numpy", "matplotlib"})


def test_every_public_name_is_found_on_first_use():
    script = """
import tarp_gpu
assert set(tarp_gpu.__all__) <= set(dir(tarp_gpu))
assert not hasattr(tarp_gpu, "absent")
tarp_gpu.plotting.plot_sweep, tarp_gpu.datasets.make_scheme
from tarp_gpu import *
"""
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_every_package_goes_into_the_wheel():
    listing = re.search(
        r"^packages = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.M | re.S
    )
    listed = set(re.findall(r'"(.+)"', listing[1]))
    packages = {module_name(path, ROOT) for path in (ROOT / "tarp_gpu").rglob("__init__.py")}
    assert listed == packages
