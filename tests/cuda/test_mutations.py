"""The kernel tests bite: they fail without any one barrier, or with any one sum broken."""

import re
from importlib.resources import files
from typing import NamedTuple

import pytest

from tarp_gpu.backends.base import NotPositiveError
from tarp_gpu.backends.cuda import kernels
from tests.cuda import cases, sweep_cases

FUNCTION = r"^__(?:global|device)__ .* (\w+)\("
# A statement such as `sum[i] += ...`, perhaps after a `for`, an `if` or an `else`.
ACCUMULATION = r"^ +(?:(?:for|if) \(.*\) |else )?(?P<sum>[\w.]+)(?:\[.*\])? (?P<operator>[+-]=) "
FLIPPED = {"+=": "-=", "-=": "+="}
# These sums lose all but their last term. A flipped sign would overrun an array, or be squared.
UNSIGNED = {"share", "place", "count", "rank", "t", "n_above", "n_tied", "ties_before"}
# By file, some text and what replaces its first occurrence.
OTHER_EDITS = {
    "stream.cuh": {
        "key + (counter": "key - (counter",
        "-expm1": "expm1",
        "Real(-1)": "Real(1)",
    },
    "bounds.cuh": {"(1 - SLACK)": "(1 + SLACK)", "(1 + SLACK)": "(1 - SLACK)"},
    "matrix.cuh": {"value == MISSING_INT8": "value == 0"},
    "calls.cu": {
        "counted == 3 ? x : ~0u": "~0u",
        "256 * (long long)": "255 * (long long)",
        "? HAS_GAP : HAS_OTHER": "? HAS_GAP : HAS_GAP",
        "+ 0x80808080u) ^ 0x80808080u": ")",
        "length + i] : 0": "length + i] : 1",
        "atomicAdd((unsigned long long*)total, ": "*total = (",
    },
    "mixture.cu": {"- peak)": ")", "+ size * old": "", "step * taken": "step"},
    "draw.cu": {"draws.first + column": "column"},
    "gather.cu": {"(value - centre)": "(value + centre)", "row <= plane[2]": "row < plane[2]"},
    "project.cu": {"? threshold : 0": "? threshold : 1 << 15", "earlier + ": ""},
    "lists.cu": {"value - mean": "value + mean", "sqrt(lists": "(lists", "b * height + i": "i"},
    "ranking.cu": {"rank - 1}": "rank}", "count + 1": "count", "power / 2": "power"},
    "ridge.cu": {
        "*= a.roots": "+= a.roots",
        "penalties.floors[b]": "0",
        "* across;": ";",
        "*failed = 1": "",
    },
    "lanczos.cu": {
        "- coupling *": "+ coupling *",
        "earlier.kept - 1": "0",
        "norm == 0 ? 0 : ": "",
        "system / responses": "0",
        "fabs(residual) <=": "!(fabs(residual) > 0) || fabs(residual) <=",
    },
    "posterior.cu": {"factors[at] = 0": "", "samples[line]": "0"},
}


def check_project_in_one_run_and_in_several():
    cases.check_project()
    cases.check_project(budget=1_000_000)


# The check that must notice a mutation: by the function that holds it, or else by its file.
CHECK_OF_FUNCTION = {
    "child": cases.check_draw,
    "inclusion_bits": cases.check_draw,
    "sign_of": cases.check_back_project,
    "load": lambda: cases.check_gather(cases.matrix("i1")),
    "compact": lambda: cases.check_draw(count=1, p=70_001),  # more blocks than a block has threads
    "list_members": cases.check_list_members,
    "standardise": cases.check_project,
    "add_parts": check_project_in_one_run_and_in_several,
    "gram": cases.check_gram,
    "multiply": sweep_cases.check_squares,
    "square": sweep_cases.check_squares,
    "check_factors": sweep_cases.check_ridge,
    "penalise": sweep_cases.check_ridge,
}
CHECK_OF_FILE = {
    "back_project.cu": cases.check_back_project,
    "bounds.cuh": cases.check_draw,
    "calls.cu": sweep_cases.check_calls,
    "mixture.cu": sweep_cases.check_walk,
    "draw.cu": cases.check_draw,
    "gather.cu": cases.check_gather,
    "moments.cuh": cases.check_scan,
    "posterior.cu": cases.check_solve,
    "products.cu": cases.check_solve,
    "project.cu": cases.check_project,
    "scan.cu": cases.check_scan,
    "summaries.cu": sweep_cases.check_summaries,
    "lanczos.cu": sweep_cases.check_lanczos,
    "lists.cu": sweep_cases.check_lists,
    "ranking.cu": sweep_cases.check_ranking,
    "ridge.cu": sweep_cases.check_projector,
    "single_effects.cu": sweep_cases.check_single_effects,
    "warps.cuh": sweep_cases.check_projector,
}


class Edit(NamedTuple):
    """Puts `new` in place of text[start:stop]."""

    start: int
    stop: int
    new: str


def edits(filename, text):
    for barrier in re.finditer(r"__syncthreads\(\);", text):
        yield Edit(barrier.start(), barrier.end(), "")
    for statement in re.finditer(ACCUMULATION, text, re.MULTILINE):
        operator = "=" if statement["sum"] in UNSIGNED else FLIPPED[statement["operator"]]
        yield Edit(statement.start("operator"), statement.end("operator"), operator)
    for old, new in OTHER_EDITS.get(filename, {}).items():
        start = text.index(old)
        yield Edit(start, start + len(old), new)


def mutants():
    """For each edit: its check, the source's text up to its end, and what that text becomes."""
    for path in sorted(files("tarp_gpu.cuda_kernels").iterdir(), key=str):
        if not path.name.endswith((".cu", ".cuh")):
            continue
        text = path.read_text()
        # From the last include on, so that the text is found once its headers are pasted in.
        top = max((include.end() for include in re.finditer(r"#include .*", text)), default=0)
        for edit in edits(path.name, text):
            before = text[: edit.start]
            function = re.findall(FUNCTION, before, re.MULTILINE)[-1]
            check = CHECK_OF_FUNCTION.get(function) or CHECK_OF_FILE[path.name]
            line = before.count("\n") + 1
            old = text[top : edit.stop]
            new = text[top : edit.start] + edit.new
            yield pytest.param(check, old, new, id=f"{path.name}:{line}")


@pytest.mark.mutation
@pytest.mark.parametrize(("check", "old", "new"), list(mutants()))
def test_a_broken_kernel_fails(emulated, monkeypatch, check, old, new):
    true_source = kernels.source

    def check_in_both_orders():
        for reverse in (False, True):
            emulated.settings.reverse = reverse
            check()

    check_in_both_orders()
    kernels.compiled.cache_clear()
    monkeypatch.setattr(kernels, "source", lambda name: true_source(name).replace(old, new))
    with pytest.raises((AssertionError, NotPositiveError, pytest.fail.Exception)):
        check_in_both_orders()
