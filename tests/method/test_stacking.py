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
        losses = losses[None]
        cells = Predictive(losses[:, :, None], losses, losses)
        held_out = HeldOut(np.arange(100), fold, ones[None, None], ones, cells, n=100)
        weights = stacking.tempered(losses, held_out, squared=True)
        if best_only:
            by_judge = stacking.mean_losses(losses, held_out, held_out.judges())
            weights = stacking.all_on_least(by_judge)
        naive.append(weights[0, 0] @ losses[0].mean(axis=1))
        honest.append(stacking.honest_stack(weights, held_out).cells.mean.mean())
    assert np.mean(naive) < 0.85
    assert np.mean(honest) == pytest.approx(1, abs=0.06)
