"""The Python examples of the README and the manual run as printed, each page from the top."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tarp_gpu
from tarp_gpu.cli.arguments import make_parser
from tarp_gpu.estimators import regressor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUN_ELSEWHERE = ("gpu.md", "genotypes.md")
# What runs each page's shell commands. Installing CUDA is too large for any of them.
SHELL_RUNNERS = {
    "README.md": [".ci/run", "tests/cli/test_walks.py"],
    "docs/command-line.md": ["tests/cli/test_commands.py"],
    "docs/contributing/cuda.md": ["tests/cuda/test_emulator.py"],
    "docs/genotypes.md": ["tests/cli/test_walks.py"],
    "docs/gpu.md": ["tests/cli/test_walks.py"],
    "docs/install.md": [".ci/installs"],
    "docs/walks.md": ["tests/cli/test_walks.py"],
}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def write_users_files(folder):
    """What docs/large-data.md expects its reader to have."""
    rng = np.random.default_rng(0)
    np.save(folder / "X.npy", rng.normal(size=(40, 300)))
    np.save(folder / "y.npy", rng.normal(size=40))


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if examples(p) and p.name not in RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_a_pages_examples_run(page, tmp_path):
    if page.name == "large-data.md":
        write_users_files(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(examples(page)), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_every_page_with_shell_commands_is_read_by_something_that_runs_them():
    pages = {page for page in PAGES if "```sh" in page.read_text("utf-8")}
    assert pages == {ROOT / name for name in SHELL_RUNNERS}
    for name, runners in SHELL_RUNNERS.items():
        assert all(Path(name).name in (ROOT / runner).read_text("utf-8") for runner in runners)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_every_option_is_in_the_manual_and_every_parameter_too():
    parser = make_parser()
    commands = next(action.choices for action in parser._actions if action.choices)
    actions = [action for command in commands.values() for action in command._actions]
    options = {action.option_strings[0] for action in actions if action.option_strings} - {"-h"}
    page = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    assert options <= set(re.findall(r"`(-[\w-]+)", page))

    estimators = [getattr(tarp_gpu, name) for name in tarp_gpu.__all__ if name.startswith("TARP")]
    parameters = {name for estimator in estimators for name in estimator().get_params()}
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert parameters <= set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE))


def test_the_docstring_example_runs():
    failed, attempted = doctest.testmod(regressor)
    assert attempted > failed == 0
