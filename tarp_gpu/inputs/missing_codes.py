"""Warnings about numbers, such as -9 and 9999, that many files use to mean "missing"."""

from __future__ import annotations

import numpy as np

from tarp_gpu.messages import warn

_CODES = np.array([-9, -99, -999, -9999, -99999, -999999, 99, 999, 9999, 99999, 999999])
_PLINK_CODE = -9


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


def _is_far(code: float, low: float, high: float) -> bool:
    """Whether a code is implausible among values that run from `low` to `high`."""
    if low == high:  # there is no spread to judge it by
        return False
    if code < 0 <= low:  # nothing else is negative
        return True
    distance = max(low - code, code - high)
    return distance > high - low
