"""Slips in the training data, found from the numbers of an aligned study and not its headings.

rows.py       a row on another scale, and rows that are nearly copies
variables.py  wild values, dates for times, a feature that is the target, and who was left out
coding.py     raw counts, and codes for a missing call
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tarp_gpu.audit import coding, rows, variables
from tarp_gpu.inputs import Study
from tarp_gpu.method.model import Model


def audit(study: Study, models: Sequence[Model], classes: np.ndarray | None) -> list[str]:
    """The findings, as sentences. The fitted models say which features deserve a closer look."""
    n_classes = 0 if classes is None else len(classes)
    if classes is None and study.y.dtype.kind in "OUS":  # as the transformer's may be
        n_classes = len(set(study.y)) * any(isinstance(value, str | bytes) for value in study.y)
    block = rows.some_columns(study.source)
    with np.errstate(all="ignore"):  # wild values may overflow, and constant ones have no scale
        findings = [
            rows.off_scale(study, block),
            rows.near_copies(study, block, n_classes) if models[0].loss is not None else None,
            rows.repeated_rows(study, block),
            *variables.wild_values(study, n_classes),
            variables.many_copies(study),
            variables.dates(study),
            variables.leaks(study, models, n_classes),
            variables.left_out(study),
            coding.call_codes(study.source),
            coding.raw_counts(study, block),
        ]
    return [finding for finding in findings if finding]
