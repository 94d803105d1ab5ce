"""`tarp-gpu fit --oof`: the table of out-of-fold predictions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.cli.identities import identified
from tarp_gpu.cli.models import trait_suffixes
from tarp_gpu.cli.output import Column, write_table
from tarp_gpu.inputs import Study
from tarp_gpu.inputs.from_files import Training
from tarp_gpu.messages import plain_label, warn
from tarp_gpu.report.outcomes import LEVEL, Outcome


def write_out_of_fold(path: Path, training: Training, outcomes: Sequence[Outcome]) -> None:
    """For each fitted sample or record: `predict`'s columns, and then what was observed."""
    study = training.study
    predicted = []
    for outcome, suffix in zip(outcomes, trait_suffixes(study.schema), strict=True):
        for heading, values in outcome.predictions().items():
            cells = np.full(len(study.rows), None)
            cells[outcome.rows] = values
            predicted.append(Column(heading + suffix, _written(cells)))

    observed = _observed(study)
    taken = {column.heading for column in observed}
    columns = [
        Column(f"covariate_{heading}" if heading in taken else heading, cells)
        for heading, cells in identified(predicted, study, training.identities)
    ]
    write_table(path, blocks=[columns + observed])

    has_empty_cells = any(None in column.cells for column in predicted)
    # With several traits, those are usually values that were not measured.
    if has_empty_cells and not study.schema.n_traits:
        warn(
            f"{path} has empty cells, as there are too few samples to hold each one out, or to "
            f"size {LEVEL:.0%} intervals."
        )


def _observed(study: Study) -> list[Column]:
    if study.times is not None:
        columns = [
            Column("observed", _written(study.times)),
            Column("event", study.y.astype(int).tolist()),
        ]
    else:
        columns = [
            Column(f"observed{suffix}", _written(study.response(trait)))
            for trait, suffix in enumerate(trait_suffixes(study.schema))
        ]
    if study.weights is not None and study.given_weights is not None:
        columns.append(Column("sample_weight", _written(study.given_weights)))
    return columns


def _written(values: np.ndarray) -> list[object]:
    """What is not known is None, which is an empty cell."""
    return [None if _is_nan(value) else plain_label(value) for value in values.tolist()]


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and np.isnan(value)
