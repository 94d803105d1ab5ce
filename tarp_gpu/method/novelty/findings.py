"""What a profile says of some new rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tarp_gpu.method.novelty.profile import Signs, Usual
from tarp_gpu.method.novelty.wild import WildValues


class _Allowance(NamedTuple):
    """A sign is off when it passes its median by a margin and some times its usual reach."""

    margins: np.ndarray  # in the order of `Signs`: for training rows that happen to agree closely
    reaches: float

    def limits(self, usual: Usual) -> np.ndarray:
        return self.margins + self.reaches * usual.reaches


# On the public data, under 1% of usual rows pass this.
_FOR_A_ROW = _Allowance(margins=np.array([np.log(1.5), 0.1, np.log(1.1)]), reaches=3.0)
# Half of a batch is hardly ever where a twentieth of the training rows were.
_FOR_A_BATCH = _Allowance(margins=np.array([np.log(1.25), 0.1, np.log(1.1)]), reaches=1.0)
_SMALLEST_BATCH = 8  # rows
_LEAST_PRESENT = 0.25  # of a row, for its scale to be judged
# Where the training rows had gaps too, a loss is worth a note at twice theirs, and this much more.
_NOTABLE_SHARE = 0.01


@dataclass(frozen=True)
class Findings:
    """For one trait. The arrays are for the m rows that were examined."""

    rows: np.ndarray  # (m,)
    novelty: np.ndarray
    signs: np.ndarray  # (3, m): see `Signs`
    present: np.ndarray  # the share of the watched columns that are not gaps
    filled: np.ndarray  # how many of the model's columns are gaps
    lost_variance: np.ndarray  # of their terms in the linear predictor
    lost_share: np.ndarray  # that, as a share of the whole predictor's
    lacks_a_column: bool  # whether a watched one is a gap in all m rows
    usual: Usual
    wild: WildValues | None  # among all rows

    @property
    def extra_variance(self) -> np.ndarray:
        """What gaps add to the error's variance, beyond what the calibration has seen."""
        return np.maximum(self.lost_variance - self.usual.lost_variance, 0)

    def has_notable_loss(self) -> np.ndarray:
        """(m,). Gaps like the training data's are not notable, but an absent feature always is."""
        is_absent = self.lacks_a_column and len(self.rows) >= _SMALLEST_BATCH
        if self.usual.lost_share == 0 or is_absent:
            return self.filled > 0
        return self.lost_share > 2 * self.usual.lost_share + _NOTABLE_SHARE

    def is_off_scale(self) -> np.ndarray:
        """(m,): the rows that are unusual each by itself, or all of a batch that is as a whole."""
        is_judged = self.present >= _LEAST_PRESENT
        if is_judged.sum() >= _SMALLEST_BATCH:
            in_order = np.sort(self.signs[:, is_judged])
            medians = in_order[:, [in_order.shape[1] // 2]]
            if self._are_off(medians, _FOR_A_BATCH)[0]:
                return is_judged
        return is_judged & self._are_off(self.signs, _FOR_A_ROW)

    def _are_off(self, signs: np.ndarray, allowance: _Allowance) -> np.ndarray:
        log_novelty, level, log_size = Signs(*(signs - self.usual.signs[:, None]))
        deviations = np.array([log_novelty, np.abs(level), np.abs(log_size)])
        return np.max(deviations > allowance.limits(self.usual)[:, None], axis=0)


def most_usual_novelty(usual: Usual) -> float:
    """Past this novelty, a single row is reported."""
    return float(np.exp(usual.signs[0] + _FOR_A_ROW.limits(usual)[0]))
