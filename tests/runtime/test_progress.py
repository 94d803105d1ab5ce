import numpy as np
import pytest

from tarp_gpu import TARPRegressorCV
from tarp_gpu.runtime.progress import Meter


def test_a_part_that_outlasts_its_estimate_keeps_moving_but_stays_in_its_share():
    moves = []
    meter = Meter(moves.append, expected=10)
    with meter.part(4) as part:
        part.advance(2)
        assert sum(moves) == pytest.approx(0.2)
        for _ in range(50):
            part.advance(1)
        assert len(moves) == 51
        assert 0.39 < sum(moves) < 0.4
    assert sum(moves) == pytest.approx(0.4)
    meter.finish()
    assert sum(moves) == pytest.approx(1)


@pytest.mark.parametrize("traits", [1, 30])
def test_the_sweeps_bar_rises_in_small_steps_to_exactly_its_end(monkeypatch, traits):
    ticks = []
    monkeypatch.setattr("tarp_gpu.runtime.progress.ignore_progress", ticks.append)
    rng = np.random.default_rng(0)
    n = 720 if traits == 1 else 30
    TARPRegressorCV().fit(rng.normal(size=(n, 900)), rng.normal(size=(n, traits)).squeeze())
    assert sum(ticks) == 1000
    assert min(ticks) >= 0
    assert np.count_nonzero(ticks) > 30
