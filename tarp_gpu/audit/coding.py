"""How X is coded: as raw counts, or as genotypes with a number for "missing"."""

from __future__ import annotations

import math

import numpy as np

from tarp_gpu.audit.rows import some_columns
from tarp_gpu.inputs import Study
from tarp_gpu.inputs.arranging import Arranged
from tarp_gpu.inputs.log_cpm import LogCPM
from tarp_gpu.readers.numbers import Numbers
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import SomeRows, Source, Subset

# What programs write for a missing genotype. 3 is left out, as counts and scores have it too.
_CALL_CODES = np.array([-9, -99, -999, -9999, 99, 999, 9999, -1, 5, 9, -127, -128, 255])
_GLANCE = 32  # rows and columns, which are enough to rule out calls in nearly any other X
_SAMPLED_ROWS = 256
_SAMPLED_COLUMNS = 1024
_FEWEST_CALL_COLUMNS = 10
_LEAST_CALL_SHARE = 0.9  # of the columns, as a table of calls may hold a few measurements too
_MOST_MISSING_SHARE = 0.3  # of the calls. A commoner value is more likely one of them.

# What a table must have to be taken for raw counts of reads:
_FEWEST_GENES = 50
_LEAST_TOP_COUNT = 100
_SPAN_OF_WHOLE_COUNTS = 3  # the largest value over the typical one
_SPAN_OF_ESTIMATED_COUNTS = 100  # the same, for counts that have fractions
_ZEROS_IN_ESTIMATED_COUNTS = 0.05  # as a share of the cells
_LARGEST_LOG_COUNT = 25  # in base 2, which is 30 million reads
_WHOLE_SHARE = 0.8  # the other cells may be gaps, which have a mean in them


def call_codes(source: Source) -> str | None:
    """Whether X holds genotypes, with a number such as -9 or 5 scattered among them."""
    if source.shape[1] < _FEWEST_CALL_COLUMNS or not _is_cheap_to_sample(source):
        return None
    glance = _sample(source, _GLANCE, _GLANCE)
    if np.isin(glance, (-1, 0, 1, 2)).mean() < 1 - 2 * _MOST_MISSING_SHARE:
        return None
    values = _sample(source, _SAMPLED_ROWS, _SAMPLED_COLUMNS)
    is_outside = (values < 0) | (values > 2)
    if not is_outside.any():
        return None
    is_code = np.isin(values, _CALL_CODES)
    holds_calls = ~(is_outside & ~is_code).any(axis=0)
    if holds_calls.mean() < _LEAST_CALL_SHARE:
        return None

    calls = values[:, holds_calls]
    is_code = is_code[:, holds_calls]
    if (calls == 2).any(axis=0).mean() <= 1 - _LEAST_CALL_SHARE:  # They may be -1, 0 and 1.
        is_code &= calls != -1
    is_scattered = np.count_nonzero(is_code.any(axis=0)) > 1
    # Small counts reach 5 too, but they reach 3 more often.
    outnumbers_threes = is_code.sum() > np.count_nonzero(values == 3)
    if is_scattered and outnumbers_threes and is_code.mean() <= _MOST_MISSING_SHARE:
        codes = " or ".join(f"{code:.0f}" for code in np.unique(calls[is_code]))
        return (
            f"X looks like genotypes, but about {100 * is_code.mean():.2g}% of its values are "
            f"{codes}, which is used as a count. If it stands for a missing call, replace it by "
            'NaN or NA. Pass missing="mean" to fill such gaps.'
        )
    return None


def _is_cheap_to_sample(source: Source) -> bool:
    """An array on the host, or a table. Genotype files have their own codes."""
    while isinstance(source, Subset | SomeRows | Arranged):
        source = source.parent
    return isinstance(source, Dense | Numbers) and not source.on_device


def _sample(source: Source, most_rows: int, most_columns: int) -> np.ndarray:
    """Evenly spaced rows and columns."""
    n, p = source.shape
    rows = source.rows(slice(0, n, math.ceil(n / most_rows)))
    return rows.read(np.arange(0, p, math.ceil(p / most_columns)))


def raw_counts(study: Study, block: np.ndarray) -> str | None:
    """For the command line, which can normalise them. `block` has some columns of X."""
    if isinstance(study.source, LogCPM):
        counts = some_columns(study.source.counts)
        # Shares of 1 are as good as counts, so only values in the range of logs are doubted.
        if (counts % 1).any() and 1 < counts.max() < _LARGEST_LOG_COUNT:
            return (
                f"The predictors have fractions and reach only {counts.max():.3g}, unlike raw "
                "counts. If they are logs already, leave out --log-cpm."
            )
    elif "targets" in study.schema.reading and _look_like_counts(block):
        return (
            "The predictors look like raw counts. If they are counts of reads, --log-cpm usually "
            "gives a far better model."
        )
    return None


def _look_like_counts(block: np.ndarray) -> bool:
    """Counts of reads are never negative, are whole or often 0, and span orders of magnitude."""
    if block.shape[1] < _FEWEST_GENES or block.min() < 0 or block.max() < _LEAST_TOP_COUNT:
        return False
    span = block.max() / max(1, np.median(block))
    if (block % 1 == 0).mean() > _WHOLE_SHARE:
        return span > _SPAN_OF_WHOLE_COUNTS
    return (block == 0).mean() > _ZEROS_IN_ESTIMATED_COUNTS and span > _SPAN_OF_ESTIMATED_COUNTS
