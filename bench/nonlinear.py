"""What `nonlinear=True` costs, beside the default sweep. `bench accuracy` has what it gains."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from bench import data, tall
from bench.report import table
from bench.speed import CASES, ROUNDS
from bench.timing import side_by_side
from tarp_gpu import TARPRegressorCV


def _jobs(quick: bool) -> Iterator[tuple[str, data.Split]]:
    for name, (n, p, _) in CASES.items():
        (split,) = data.simulations(2, *((20, 300) if quick else (n, p)), count=1, n_new=1)
        yield name, split
    yield from tall.jobs(quick)


def _rows(backend: str, quick: bool) -> Iterator[list[object]]:
    for name, (X, y, _, _) in _jobs(quick):
        fits = [
            partial(TARPRegressorCV(nonlinear=flag, backend=backend, random_state=0).fit, X, y)
            for flag in (False, True)
        ]
        linear, nonlinear = side_by_side(backend, *fits, rounds=1 if quick else ROUNDS.get(name, 3))
        yield [name, nonlinear, nonlinear / linear]


def main(backend: str, quick: bool) -> None:
    table("`nonlinear=True`", ["data", "seconds", "x the default's"], _rows(backend, quick))
