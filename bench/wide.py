"""The default sweep on many columns and many traits, beside the second release."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import tarp_gpu
from bench import released
from bench.report import table
from bench.speed import CASES, ROUNDS, Case, cases, in_plain_numpy
from bench.timing import bar_against_clock, side_by_side
from bench.traits import simulated_traits

_TRAITS = 50


def _fit(case: Case, y: Any, package: Any = tarp_gpu) -> None:
    package.TARPRegressorCV(backend=case.backend, random_state=0).fit(case.X, y)


def _fit_as_released(case: Case, y: Any) -> None:
    with released.imported(released.SECOND) as package:
        _fit(case, y, package)


def _row(name: str, case: Case, y: Any, rounds: int) -> list[object]:
    jobs = [partial(_fit, case, y), partial(_fit_as_released, case, y)]
    jobs += [partial(in_plain_numpy, job) for job in jobs]
    now, before, plain_now, plain_before = side_by_side(case.backend, *jobs, rounds=rounds)
    with bar_against_clock() as bar:
        _fit(case, y)
    return [name, now, now / before, plain_now, plain_now / plain_before, f"{bar.worst_gap:.0%}"]


def _rows(backend: str, quick: bool) -> Iterator[list[object]]:
    released.folder(released.SECOND)  # which compiles its kernels
    for case in cases(CASES, backend, quick):
        yield _row(case.name, case, case.y, rounds=1 if quick else ROUNDS[case.name])
        if case.name == "medium":
            traits = simulated_traits(case, _TRAITS)
            yield _row(f"medium, {_TRAITS} traits", case, traits, rounds=1 if quick else 3)


def main(backend: str, quick: bool) -> None:
    ratio = f"x {released.SECOND}"
    header = ["case", "seconds", ratio, "in NumPy alone", ratio, "bar's gap"]
    table("`TARPRegressorCV.fit`", header, _rows(backend, quick))
