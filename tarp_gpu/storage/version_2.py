"""Format version 2, as version 3. Such a model has no profile, so it gives its old numbers."""

from __future__ import annotations

import math

from tarp_gpu.storage.documents import Document

_ADDED_TO_A_TRAIT = (
    "fewest_rows",
    "profile",
    "widths",
    "dropped_cells",
    "cell_kinds",
    "cell_penalties",
    "out_of_fold",
    "survival",
)
_DIMENSIONS_PER_ROW = 3 / 4  # at most, by default


def migrate_from_version_2(document: Document) -> Document:
    return document | {"traits": [_convert_trait(trait) for trait in document["traits"]]}


def _convert_trait(trait: Document) -> Document:
    converted: Document = trait | dict.fromkeys(_ADDED_TO_A_TRAIT) | {"kernels": []}
    if trait["ensemble"] is not None:
        converted["ensemble"] = trait["ensemble"] | {"n_rows": _estimate_rows(trait)}
    return converted


def _estimate_rows(trait: Document) -> int:
    """Version 2 does not record n, which serves only to judge what the file gives away."""
    counts = []  # each is n in the usual case, and more with repeated folds or whole weights
    if trait["scores"] is not None:
        counts.append(len(trait["scores"]))
    if trait["degrees_of_freedom"] is not None:
        counts.append(int(trait["degrees_of_freedom"]))
    if counts:
        return min(counts)
    largest_m = max(int(batch["dimensions"].max()) for batch in trait["ensemble"]["batches"])
    return math.ceil(largest_m / _DIMENSIONS_PER_ROW)
