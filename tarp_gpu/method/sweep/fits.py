"""What every kind of cell gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.method.constants import GRID, GridRow


class Fits(NamedTuple):
    """The C cells of one kind, for a batch. They are on the host."""

    # (B, F, C, T, n): coef times the standardised columns, on every row. It has no intercept and no
    # covariates, as the batch adds the best of those.
    fitted: np.ndarray
    is_dropped: np.ndarray  # (B, C): cells that were not worth finishing, and get no weight
    # (B, at least G, C, T, k), for the `columns`, or for a kernel's anchors. A dense kind has None,
    # until `screen` gives it that of its own stack, with C = 1.
    coef: Any
    columns: np.ndarray  # (B or 1, F or 1, k): in X, and increasing on each list
    # (B or 1, F or 1, k), from 0 to 1: how much each is relied on, such as by its prior variance.
    inclusion: np.ndarray
    # For `cv_results_`: where the single setting that is most like it differs from ridge's.
    nearest: Mapping[str, Any] = {}
    solutions: Any = None  # (B, F, C, T, n), of a dense kind that was solved: see `screening.py`
    had_a_trial: bool = False  # whether a dropped cell was fitted on one held-out fold only
    sketch: Any = None  # (B or 1, m, n), of a kernel kind's fit on all rows
    anchors: Any = None  # (a,): its rows

    def of(self, some: slice) -> Fits:
        """A dense kind's, once screened, for some of the fits."""
        coef = None if self.coef is None else self.coef[some]
        inclusion = self.inclusion if len(self.inclusion) == 1 else self.inclusion[some]
        return self._replace(
            fitted=self.fitted[some],
            is_dropped=self.is_dropped[some],
            coef=coef,
            inclusion=inclusion,
        )


def stand_in(row: GridRow, earlier: dict[str, Fits]) -> Fits:
    """For a kind that is not fitted: the nearest cells of the one that it follows, all dropped."""
    followed = earlier[row.follows]
    nearest = abs(np.log(np.divide.outer(row.penalties, GRID[row.follows].penalties))).argmin(
        axis=1
    )
    is_dropped = np.ones((len(followed.fitted), len(nearest)), dtype=bool)
    fitted = followed.fitted[:, :, nearest]
    return followed._replace(fitted=fitted, is_dropped=is_dropped, coef=None, solutions=None)
