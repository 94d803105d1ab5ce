"""The benchmarks run, at sizes too small to mean anything."""

from importlib import import_module

import pytest

from bench.rivals import plain_loop
from bench.speed import cases


@pytest.mark.parametrize(
    "name",
    [
        "speed",
        "sweeps",
        "paper",
        "accuracy",
        "traits",
        "new_data",
        "tall",
        "evidence",
        "cohort",
        "nonlinear",
        "survival",
        "panels",
        "genes",
        "sharing",
        "unseen",
        "verdicts",
        "wide",
    ],
)
@pytest.mark.filterwarnings("ignore:::sklearn")
def test_a_benchmark_prints_its_table(name, capsys):
    import_module(f"bench.{name}").main("numpy", quick=True)
    printed = capsys.readouterr().out
    assert printed.count("\n|") >= 3
    assert "nan" not in printed


def test_the_plain_loop_is_the_same_method():
    (case,) = cases({"tiny": (60, 400, 2)}, "numpy", quick=False)
    assert (plain_loop(case) - case.run()).std() < 0.1 * case.y.std()
