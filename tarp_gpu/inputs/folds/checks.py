"""Warnings about splits whose results would mislead. `name` is what they call the parameter."""

from __future__ import annotations

import numpy as np

from tarp_gpu.inputs.folds.base import Split
from tarp_gpu.inputs.folds.lines import find_lines
from tarp_gpu.inputs.folds.sharing import repeated_samples
from tarp_gpu.inputs.study import Study
from tarp_gpu.messages import examples, warn

_MAX_LISTED_FOLDS = 10  # keeps the message short when there is a fold for every row


def warn_of_shared_rows(name: str, splits: list[Split]) -> None:
    n_overlapping = sum(np.isin(test, train).any() for train, test in splits)
    if n_overlapping:
        warn(
            f"{n_overlapping} of the {len(splits)} folds of {name} are tested on rows that they "
            "train on. Errors and intervals will look too small."
        )


def warn_of_split_samples(name: str, study: Study, splits: list[Split], stratify: bool) -> None:
    """A sample is known by its name, or else by its row of a wide X."""
    all_rows = np.arange(len(study.rows))

    def parted_rows(codes: np.ndarray | None) -> np.ndarray:
        samples = repeated_samples(codes, all_rows, study.y, stratify)
        if samples is None:
            return all_rows[:0]
        is_parted = np.zeros(len(all_rows), dtype=bool)
        for train, test in splits:
            is_parted[test] |= np.isin(samples[test], samples[train])
        return all_rows[is_parted]

    advice = "Errors and intervals will look too small. Pass an integer, or split by groups."
    parted = parted_rows(study.sample_codes)
    if len(parted) and study.labels is not None:
        names = examples(dict.fromkeys(study.labels[parted].full_names()))
        warn(f"{name} puts rows of one sample on both sides of a split: {names}. {advice}")
        return
    parted = parted_rows(find_lines(study.source))
    if len(parted):
        rows = examples(study.rows[parted])
        warn(f"{name} puts identical rows of X on both sides of a split: rows {rows}. {advice}")


def warn_of_absent_classes(name: str, y: np.ndarray, splits: list[Split]) -> None:
    labels, codes = np.unique(y, return_inverse=True)
    ever_absent = np.zeros(len(labels), dtype=bool)
    lacking_folds = []
    for fold, (train, test) in enumerate(splits):
        absent = np.setdiff1d(codes[test], codes[train])
        if len(absent):
            ever_absent[absent] = True
            lacking_folds.append(str(fold))
    if lacking_folds:
        numbers = ", ".join(lacking_folds[:_MAX_LISTED_FOLDS])
        warn(
            f"{len(lacking_folds)} of the {len(splits)} folds of {name} (number {numbers}) are "
            f"tested on a class that their training rows lack: {examples(labels[ever_absent])}. "
            "The calibration and the out-of-fold loss cannot be trusted for it. Each class needs "
            "rows, and groups, in at least two folds."
        )
