"""The kinds of cell. To add one, write its function, list it here, and give it a row in `GRID`.

A kind is `kind(batch, x, row, earlier) -> Fits`. It fits every fold of every fit of the batch, for
each of its `row.penalties`. `earlier` has the kinds before it, by name. `x` is what is known of X
by then. A fold's cells must not depend on the y of the rows that it holds out.

Most kinds only choose prior variances, as `weighted.marginal` does. One that fits itself can take
its targets from `systems_of(batch, folds, is_shared=False)`, whose `residuals` take the mean and
the covariates out of the columns from `backend.list_columns`. `Fits` says what it must return.

`cv_results_` has the cells in the order of this file.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tarp_gpu.method.constants import GridRow
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.fits import Fits
from tarp_gpu.method.sweep.kinds import dense, kernels, mixture, paper, single, weighted

Kind = Callable[[Batch, Any, GridRow, dict[str, Fits]], Fits]

# Before screening. Their x is `survey.DenseColumns`.
DENSE: dict[str, Kind] = {
    "mixture": mixture.mixture,
    "ridge": dense.ridge,
    "leading": dense.leading,
    "damped": dense.damped,
}
# After it. Their x is `shortlists.Shortlists`.
LISTED: dict[str, Kind] = {
    "marginal": weighted.marginal,
    "joint": weighted.joint,
    "sparse": weighted.sparse,
    "single": single.single,
    "paper": paper.paper,
}
# Between them, these find a signal of any sparsity at a small part of the cost of all.
BRIEF = "mixture", "ridge", "marginal", "single"
# Likewise, but only for `nonlinear=True`.
KERNELS: dict[str, Kind] = {"kernel": kernels.kernel, "screened_kernel": kernels.screened_kernel}
# All that a trait with a window gets. Their rows are in `WINDOW_GRID`, but for single's.
WINDOWED: dict[str, Kind] = {
    "null": weighted.null,
    "nearby": weighted.nearby,
    "single": single.single,
}
