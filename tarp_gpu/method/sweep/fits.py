"""What every kind of cell gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Fits(NamedTuple):
    """The C cells of one kind, for a batch. They are on the host."""

    fitted: np.ndarray  # (B, F, C, T, n): X's part of the fitted values of every row
    is_dropped: np.ndarray  # (B, C): cells that were not worth finishing, and get no weight
    # (B, G, C, T, k): for the standardised `columns`. A dense kind's are for the rows, until
    # `screen` multiplies them by X and leaves only their stack, with C = 1. A kernel's are for its
    # anchors.
    coef: np.ndarray
    columns: np.ndarray  # (B or 1, F or 1, k): in X, and increasing on each list
    inclusion: np.ndarray  # (B or 1, F or 1, k): their prior variances, on a scale from 0 to 1
    # Where the single setting that is most like this kind differs from ridge regression's.
    nearest: Mapping[str, Any] = {}
    had_a_trial: bool = False  # whether a dropped cell was fitted on one held-out fold only
    sketch: Any = None  # (B or 1, m, n), of a kernel kind's fit on all rows
    anchors: Any = None  # (a,): its rows

    def of(self, some: slice) -> Fits:
        """For some of the fits, if they share their columns."""
        return self._replace(
            fitted=self.fitted[some], is_dropped=self.is_dropped[some], coef=self.coef[some]
        )
