"""Warnings about numbers, such as -9 and 9999, that many files use to mean "missing"."""

from __future__ import annotations

import math

import numpy as np

from tarp_gpu.inputs.arranging import Arranged
from tarp_gpu.messages import warn
from tarp_gpu.readers.numbers import Numbers
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import Source, Subset

_CODES = np.array([-9, -99, -999, -9999, -99999, -999999, 99, 999, 9999, 99999, 999999])
_PLINK_CODE = -9

# What programs write for a missing genotype. 3 is left out, as counts and scores have it too.
_CALL_CODES = np.array([*_CODES, -1, 5, 9, -127, -128, 255])
_GLANCE = 32  # rows and columns, which are enough to rule out calls in nearly any other X
_SAMPLED_ROWS = 256
_SAMPLED_COLUMNS = 1024
_FEWEST_CALL_COLUMNS = 10
_LEAST_CALL_SHARE = 0.9  # of the columns, as a table of calls may hold a few measurements too
_MOST_MISSING_SHARE = 0.3  # of the calls. A commoner value is more likely one of them.


def warn_of_codes(name: str, values: np.ndarray, genotyped: bool = False) -> None:
    """Warn of each code among `values` (n,) that lies far from the other values.

    Beside genotypes, PLINK's code draws a warning wherever it lies.
    """
    if values.dtype == object and not any(isinstance(value, str) for value in values):
        values = np.array(values.tolist())
    if values.dtype.kind not in "iuf":
        return
    is_code = np.isin(values, _CODES)
    if not is_code.any():
        return

    others = values[~is_code & ~np.isnan(values)].astype(np.float64)
    low = others.min() if len(others) else 0.0
    high = others.max() if len(others) else 0.0
    codes, counts = np.unique(values[is_code], return_counts=True)
    for code, count in zip(codes, counts, strict=True):
        if code == _PLINK_CODE and genotyped:
            warn(
                f"{name} has {count} value(s) of -9, PLINK's code for missing, which are used as "
                "numbers. Replace them by NaN, or read the file with Genotypes.phenotypes()."
            )
        elif _is_far(code, low, high):
            warn(
                f"{name} has {count} value(s) of {code:.0f}, far from the others ({low:g} to "
                f"{high:g}). They are used as they are: if {code:.0f} means missing, remove them."
            )


def warn_of_call_codes(source: Source) -> None:
    """Warn if X holds genotypes, with a number such as -9 or 5 scattered among them."""
    if source.shape[1] < _FEWEST_CALL_COLUMNS or not _is_cheap_to_sample(source):
        return
    glance = _sample(source, _GLANCE, _GLANCE)
    if np.isin(glance, (-1, 0, 1, 2)).mean() < 1 - 2 * _MOST_MISSING_SHARE:
        return
    values = _sample(source, _SAMPLED_ROWS, _SAMPLED_COLUMNS)
    is_outside = (values < 0) | (values > 2)
    if not is_outside.any():
        return
    is_code = np.isin(values, _CALL_CODES)
    holds_calls = ~(is_outside & ~is_code).any(axis=0)
    if holds_calls.mean() < _LEAST_CALL_SHARE:
        return

    calls = values[:, holds_calls]
    is_code = is_code[:, holds_calls]
    if (calls == 2).any(axis=0).mean() <= 1 - _LEAST_CALL_SHARE:  # They may be -1, 0 and 1.
        is_code &= calls != -1
    is_scattered = np.count_nonzero(is_code.any(axis=0)) > 1
    # Small counts reach 5 too, but they reach 3 more often.
    outnumbers_threes = is_code.sum() > np.count_nonzero(values == 3)
    if is_scattered and outnumbers_threes and is_code.mean() <= _MOST_MISSING_SHARE:
        codes = " or ".join(f"{code:.0f}" for code in np.unique(calls[is_code]))
        warn(
            f"X looks like genotypes, but about {100 * is_code.mean():.2g}% of its values are "
            f"{codes}, which is used as a count. If it stands for a missing call, replace it by "
            'NaN or NA. Pass missing="mean" to fill such gaps.'
        )


def _is_cheap_to_sample(source: Source) -> bool:
    """An array on the host, or a table. Genotype files have their own codes."""
    while isinstance(source, Subset | Arranged):
        source = source.parent
    return isinstance(source, Dense | Numbers) and not source.on_device


def _sample(source: Source, most_rows: int, most_columns: int) -> np.ndarray:
    """Evenly spaced rows and columns."""
    n, p = source.shape
    rows = source.rows(slice(0, n, math.ceil(n / most_rows)))
    return rows.read(np.arange(0, p, math.ceil(p / most_columns)))


def _is_far(code: float, low: float, high: float) -> bool:
    """Whether a code is implausible among values that run from `low` to `high`."""
    if low == high:  # there is no spread to judge it by
        return False
    if code < 0 <= low:  # nothing else is negative
        return True
    distance = max(low - code, code - high)
    return distance > high - low
