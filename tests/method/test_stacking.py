import numpy as np
import pytest

from tarp_gpu.method import stacking
from tarp_gpu.method.predictive import HeldOut, Predictive


@pytest.mark.parametrize("best_only", [False, True])
@pytest.mark.parametrize("fold", [np.arange(100) // 20, np.zeros(100, dtype=int)])
def test_choosing_among_equal_cells_does_not_flatter_the_residuals(best_only, fold):
    rng, ones, naive, honest = np.random.default_rng(0), np.ones(100), [], []
    for losses in rng.normal(size=(60, 50, 100)) ** 2:
        # With the losses as the cells' means, the stack's mean is its loss.
        cells = Predictive(losses[:, None], losses, losses)
        held_out = HeldOut(np.arange(100), fold, ones[None], ones, cells, n=100)
        rule = stacking.tempered(losses, held_out, squared=True)
        rule = stacking.best_cell(losses, held_out) if best_only else rule
        naive.append(rule(ones > 0) @ losses.mean(axis=1))
        honest.append(stacking.honest_stack(rule, held_out).cells.mean.mean())
    assert np.mean(naive) < 0.85
    assert np.mean(honest) == pytest.approx(1, abs=0.06)
