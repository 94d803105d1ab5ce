"""The default sweep on many columns and many traits."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from bench.report import table
from bench.speed import CASES, ROUNDS, Case, cases, in_plain_numpy
from bench.timing import bar_against_clock, side_by_side
from bench.traits import simulated_traits
from tarp_gpu import TARPRegressorCV

_TRAITS = 50


def _fit(case: Case, y: Any, backend: str) -> None:
    TARPRegressorCV(backend=backend, random_state=0).fit(case.X, y)


def _row(name: str, case: Case, y: Any, rounds: int) -> list[object]:
    fit = partial(_fit, case, y, case.backend)
    rival = partial(_fit, case, y, "numpy")
    if case.backend == "numpy":
        rival = partial(in_plain_numpy, rival)
    seconds, plain = side_by_side(case.backend, fit, rival, rounds=rounds)
    with bar_against_clock() as bar:
        fit()
    return [name, seconds, plain, plain / seconds, f"{bar.worst_gap:.0%}"]


def _rows(backend: str, quick: bool) -> Iterator[list[object]]:
    (tiny,) = cases({"tiny": (100, 1000, "auto")}, backend, quick)
    traits = simulated_traits(tiny, 3 if quick else 200)
    yield _row("100 x 1,000, 200 traits", tiny, traits, rounds=1 if quick else 3)
    for case in cases(CASES, backend, quick):
        yield _row(case.name, case, case.y, rounds=1 if quick else ROUNDS[case.name])
        if case.name == "medium":
            traits = simulated_traits(case, _TRAITS)
            yield _row(f"medium, {_TRAITS} traits", case, traits, rounds=1 if quick else 3)


def main(backend: str, quick: bool) -> None:
    rival = "in NumPy alone" if backend == "numpy" else "on the CPU"
    header = ["case", "seconds", rival, "ratio", "bar's gap"]
    table("`TARPRegressorCV.fit`", header, _rows(backend, quick))
