"""Which row of each input belongs to each row of X. `docs/inputs.md` has the rules."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.names import RowNames
from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.samples import locate


@dataclass(frozen=True)
class Samples:
    """The rows of X, to which everything else is joined."""

    shape: tuple[int, int]
    labels: RowNames | None
    genotyped: bool
    from_file: bool  # a cohort on disk cannot be trimmed by hand, so gaps drop their rows


def find_places(samples: Samples, fields: list[Field], by_position: bool) -> list[np.ndarray]:
    """For each field, the row of it that belongs to each row of X, or -1."""
    n, places, unjoined = samples.shape[0], [], []
    for field in fields:
        place = _join(samples, field)
        if place is None:
            _check_length(field, samples.shape)
            place = np.arange(n)
            unjoined += [field] * (field.labels is not None)
        elif len(field) != n or (place != np.arange(n)).any():
            _report_join(samples, field, place, by_position)
        places.append(place)
    for field in unjoined[1:]:
        _check_agreement(unjoined[0], field)
    return places


def _join(samples: Samples, field: Field) -> np.ndarray | None:
    """None where the rows go by position."""
    ours, theirs = samples.labels, field.labels
    if ours is None or theirs is None:
        return None
    if ours.equals(theirs) and not _lacks_families(ours, theirs):
        return np.arange(len(ours))
    if ours.are_ids:
        _reject_row_numbers(ours, theirs, field.name)
    elif not _name_samples(ours, theirs):
        _warn_of_numbers("X", ours, field)
        return None
    elif not _overlap(ours, theirs):
        return None
    (wanted, wanted_families), (given, given_families) = ours.spelled(), theirs.spelled()
    return locate(
        wanted,
        given,
        field.name,
        wanted_families=wanted_families,
        given_families=given_families,
        owner="the genotypes" if samples.genotyped else "X",
        repeats=True,
    )


def _lacks_families(ours: RowNames, theirs: RowNames) -> bool:
    """Whether `theirs` cannot tell apart two samples of a file that share their IID."""
    if not ours.are_ids or ours.families is None or theirs.families is not None:
        return False
    return len(set(ours.full())) > len(set(ours.names))


def _name_samples(left: RowNames, right: RowNames) -> bool:
    """Numbers and dates are too often left over from sorting or shifting to be believed."""
    if left.are_text == right.are_text:
        return left.are_text
    return not (left.are_row_numbers or right.are_row_numbers)


def _comparable(left: RowNames, right: RowNames) -> tuple[list[str], list[str]]:
    if left.families is None or right.families is None:
        return left.spelled()[0], right.spelled()[0]
    return left.full(), right.full()


def _overlap(left: RowNames, right: RowNames) -> bool:
    ours, theirs = _comparable(left, right)
    return not set(ours).isdisjoint(theirs)


def _reject_row_numbers(ids: RowNames, labels: RowNames, name: str) -> None:
    """They could coincide with some numeric IDs, and join the wrong samples."""
    unlabelled = not labels.are_ids and labels.title is None and labels.are_row_numbers
    if unlabelled and not set(ids.spelled()[0]) <= set(labels.full()):
        raise ValueError(
            f"The index of {name} has row numbers ({examples(labels.names)}), not sample IDs "
            f"({examples(ids.names)}). Index it by ID, or pass .to_numpy() if it is in the same "
            "order."
        )


def _warn_of_numbers(owner: str, ours: RowNames, field: Field) -> None:
    theirs = field.labels
    assert theirs is not None
    if len(ours) != len(theirs):
        return
    left, right = _comparable(ours, theirs)
    if Counter(left) == Counter(right):
        found = "holds the same labels in another order"
    elif _overlap(ours, theirs) and not (ours.are_row_numbers or theirs.are_row_numbers):
        found = "holds only some of the same labels"
    else:
        return
    warn(
        f"Against the index of {owner}, that of {field.name} {found}. They are not text, so the "
        f"rows are paired by position. To pair them by label, pass {field.name}.loc[{owner}.index]."
    )


def _report_join(samples: Samples, field: Field, place: np.ndarray, by_position: bool) -> None:
    name, index = field.name, "X.sample_ids" if samples.genotyped else "X.index"
    if by_position:
        raise ValueError(
            f"The index of {name} does not list the samples of X in their order, and the next "
            f"step of a pipeline pairs rows by position. Pass {name}.loc[{index}]."
        )
    # Shuffling y is also how people test for chance, and a join would undo it unseen.
    found = place[place >= 0]
    if samples.labels is not None and not samples.labels.are_ids and (np.diff(found) < 0).any():
        warn(
            f"The index of {name} is in another order than that of X, so they are joined by "
            f"label. To pair the rows by position, pass {name}.to_numpy()."
        )


def _check_agreement(first: Field, other: Field) -> None:
    """Where X does not say which order is right, two inputs that disagree cannot be joined."""
    ours, theirs = first.labels, other.labels
    if ours is None or theirs is None or ours.equals(theirs):
        return
    if not _name_samples(ours, theirs):
        _warn_of_numbers(first.name, ours, other)
    elif _overlap(ours, theirs):
        raise ValueError(
            f"The index of {other.name} ({examples(theirs.names, 3)}) is not in the order of that "
            f"of {first.name} ({examples(ours.names, 3)}), and X has no such labels. If "
            f"{first.name} is in the order of X, pass {other.name}.loc[{first.name}.index]."
        )


def _check_length(field: Field, shape: tuple[int, int]) -> None:
    if len(field) == shape[0]:
        return
    if field.name != "y":
        raise ValueError(f"{field.name} has shape {field.values.shape}, but X has {shape[0]} rows.")
    hint = " X looks transposed: it needs one row for each sample." * (len(field) == shape[1])
    raise ValueError(
        f"X has shape {shape} and y has shape {field.values.shape}: "
        f"these are inconsistent numbers of samples.{hint}"
    )


def usable_rows(samples: Samples, fields: list[Field], places: list[np.ndarray]) -> np.ndarray:
    """The rows of X that every field knows. One warning counts the others."""
    n, noun = samples.shape[0], "genotyped samples" if samples.genotyped else "samples"
    usable, notes = np.ones(n, dtype=bool), []
    for field, place in zip(fields, places, strict=True):
        present, gaps = place >= 0, field.table()[1]
        # A row of y is of use while any trait was measured on it.
        lacking = gaps[place].all(axis=1) if field.name == "y" else gaps[place].any(axis=1)
        empty = present & lacking & (samples.from_file or field.from_file)
        usable &= present & ~empty
        stranger = "not genotyped" if samples.genotyped else "not in X"
        counts = {
            f"not in {field.name}": n - present.sum(),
            f"missing in {field.name}": empty.sum(),
            f"in {field.name} but {stranger}": len(field) - len(np.unique(place[present])),
        }
        notes += [f"{count} {label}" for label, count in counts.items() if count]
    if not usable.any():
        raise ValueError(f"None of the {n} {noun} can be used: {', '.join(notes)}.")
    if notes:
        warn(f"Using {usable.sum()} of {n} {noun}: {', '.join(notes)}.")
    return np.flatnonzero(usable)
