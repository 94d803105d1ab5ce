"""Which row of an input belongs to each row of X. `docs/inputs.md` has the rules."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from tarp_gpu.inputs.devices import is_anndata
from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.row_names import RowNames, name_samples, row_names
from tarp_gpu.inputs.spelling import spell, spell_alike
from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.frames import Frame
from tarp_gpu.readers.genotypes import Genotypes
from tarp_gpu.readers.samples import Roster, match


@dataclass(frozen=True)
class Samples:
    """The rows of X, to which everything else is joined."""

    shape: tuple[int, int]  # of X
    labels: RowNames | None
    genotyped: bool
    from_file: bool  # a cohort on disk cannot be trimmed by hand, so gaps drop their rows
    record_rows: np.ndarray | None = None  # see `Frame`

    @classmethod
    def of(cls, X: Any, matrix: Any) -> Samples:
        """From X as it was passed, and the matrix inside it."""
        genotyped = isinstance(matrix, Genotypes)
        return cls(
            shape=matrix.shape,
            labels=row_names(X),
            genotyped=genotyped,
            from_file=genotyped or isinstance(X, Frame) or is_anndata(X),
            record_rows=X.record_rows if isinstance(X, Frame) else None,
        )

    @property
    def n(self) -> int:
        return self.shape[0]

    @property
    def owner(self) -> str:
        """What messages call X."""
        return "the genotypes" if self.genotyped else "X"


def join_fields(
    samples: Samples, fields: list[Field], by_position: bool
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows of X (m,), and each field's row (m,) for those or -1: by label, or by position.

    The rows of X are each there once and in order, unless a sample has several records. With
    `by_position`, labels that would move, repeat or drop a row are refused.
    """
    if (rows := samples.record_rows) is not None:
        return rows, [rows if field.name == "X" else np.arange(len(rows)) for field in fields]
    for lister in fields:
        if (sides := _if_it_lists_records(samples, lister)) is not None:
            break
    else:
        return np.arange(samples.n), _join_by_sample(samples, fields, by_position)
    if by_position:
        raise ValueError(
            f"The index of {lister.name} repeats samples of X, and the next step of a "
            f"pipeline pairs rows by position. Pass X.loc[{lister.name}.index]."
        )
    records = match(*sides, several=True)
    places = [
        records.rows
        if _has_row_for_each_record(samples, field, lister)
        else _join_by_sample(samples, [field], by_position=False)[0][records.samples]
        for field in fields
    ]
    if fields[0].name == "y":
        assert lister.labels is not None
        names = [list(map(spell, level)) for level in (lister.labels.names, *lister.labels.levels)]
        groups = [list(map(spell, own.values_2d[:, 0])) for own in fields if own.name == "groups"]
        advice = "pass the samples' names as groups too"
        records.reject_slip(*sides, advice, any(own in names for own in groups) or None)
    records.note(lister.name, "Each is used, in that order, with its sample's row of X.")
    return records.samples, places


def _if_it_lists_records(samples: Samples, field: Field) -> tuple[Roster, Roster] | None:
    """Both sides, if the field names some sample of X several times."""
    x_labels, labels = samples.labels, field.labels
    if x_labels is None or labels is None or x_labels.equals(labels):
        return None
    if len(labels) != len(x_labels) and not x_labels.levels:
        # Of an index such as (line, site), take the one level that has X's names.
        known = set(x_labels.spelled_names())
        levels = [level for level in labels.levels if not known.isdisjoint(map(spell, level))]
        if len(levels) == 1:
            labels = RowNames(levels[0], are_ids=labels.are_ids)
    if not (x_labels.are_ids or name_samples(x_labels, labels)):
        return None
    wanted, listed = _sides(samples, labels, field.name)
    counts, known = Counter(listed.full_names), set(wanted.ids)
    pairs = zip(listed.ids, listed.full_names, strict=True)
    return (
        (wanted, listed) if any(counts[full] > 1 and own in known for own, full in pairs) else None
    )


def _sides(samples: Samples, labels: RowNames, name: str) -> tuple[Roster, Roster]:
    assert samples.labels is not None
    ours, theirs = spell_alike(samples.labels.spelled_names(), labels.spelled_names())
    wanted = Roster(ours, samples.labels.spelled_families(), samples.owner)
    return wanted, Roster(theirs, labels.spelled_families(), name)


def _has_row_for_each_record(samples: Samples, field: Field, lister: Field) -> bool:
    if field.name == "X" or len(field) != len(lister):
        return False
    assert samples.labels is not None
    assert lister.labels is not None
    labels = field.labels
    if labels is not None and labels.equals(lister.labels):
        return True
    if labels is not None and not labels.are_row_numbers:
        if len(set(labels.spelled_names())) == len(labels) and _overlap(samples.labels, labels):
            return False
        raise ValueError(
            f"{lister.name} has several records for a sample, so {field.name} needs the same "
            "index in the same order, or else one row for each sample."
        )
    if len(field) == samples.n:
        raise ValueError(
            f"{lister.name} has several records for a sample, and as many rows as X. Give "
            f"{field.name} the index of whichever of the two it follows."
        )
    return True


def _join_by_sample(samples: Samples, fields: list[Field], by_position: bool) -> list[np.ndarray]:
    in_order = np.arange(samples.n)
    joins = []
    labelled_but_unjoined = []
    for field in fields:
        places = _places_by_label(samples, field)
        if places is None:
            _check_length(samples, field)
            places = in_order
            if field.labels is not None:
                labelled_but_unjoined.append(field)
        elif len(field) != samples.n or (places != in_order).any():
            if by_position:
                raise _mispairing_error(samples, field)
            _warn_if_reordered(samples, field, places)
        joins.append(places)

    for field in labelled_but_unjoined[1:]:
        _check_agreement(labelled_but_unjoined[0], field)
    return joins


def _places_by_label(samples: Samples, field: Field) -> np.ndarray | None:
    """The field's row for each row of X, or None if the rows go by position."""
    x_labels = samples.labels
    labels = field.labels
    if x_labels is None or labels is None:
        return None
    if x_labels.equals(labels) and not _lacks_families(x_labels, labels):
        return np.arange(len(x_labels))

    if x_labels.are_ids:
        _reject_row_numbers(x_labels, labels, field.name)
    elif not name_samples(x_labels, labels):
        _warn_of_unused_labels("X", x_labels, field.name, labels)
        return None
    wanted, listed = _sides(samples, labels, field.name)
    if (wanted.ids, listed.ids) != (x_labels.spelled_names(), labels.spelled_names()):
        if wanted.ids == listed.ids and x_labels.families is None:
            return np.arange(len(labels))
        warn(f"The index of {field.name} and the samples of X are joined without leading zeros.")
    elif not (x_labels.are_ids or _overlap(x_labels, labels)):
        return None
    return match(wanted, listed).rows


def _lacks_families(x_labels: RowNames, labels: RowNames) -> bool:
    """Whether `labels` cannot tell apart two samples of a file that share their IID."""
    if not x_labels.are_ids or x_labels.families is None or labels.families is not None:
        return False
    return len(set(x_labels.full_names())) > len(set(x_labels.names))


def _keys(labels: RowNames, other: RowNames) -> list[str]:
    """`labels` as text to compare with `other`: with their families only if both have them."""
    if other.families is None:
        return labels.spelled_names()
    return labels.full_names()


def _overlap(left: RowNames, right: RowNames) -> bool:
    return not set(_keys(left, right)).isdisjoint(_keys(right, left))


def _reject_row_numbers(ids: RowNames, labels: RowNames, name: str) -> None:
    """Row numbers could coincide with some numeric IDs, and join the wrong samples."""
    is_default_index = not labels.are_ids and labels.title is None and labels.are_row_numbers
    if not is_default_index:
        return
    covers_every_id = set(ids.spelled_names()) <= set(labels.full_names())
    if not covers_every_id:
        raise ValueError(
            f"The index of {name} has row numbers ({examples(labels.names)}), not sample IDs "
            f"({examples(ids.names)}). Index it by ID, or pass .to_numpy() if it is in the same "
            "order."
        )


def _warn_of_unused_labels(
    reference_name: str, reference: RowNames, name: str, labels: RowNames
) -> None:
    """Warn if two inputs go by position, although their labels suggest another pairing."""
    if len(reference) != len(labels):
        return
    if Counter(_keys(reference, labels)) == Counter(_keys(labels, reference)):
        relation = "holds the same labels in another order"
    elif _overlap(reference, labels) and not (reference.are_row_numbers or labels.are_row_numbers):
        relation = "holds only some of the same labels"
    else:
        return
    warn(
        f"Against the index of {reference_name}, that of {name} {relation}. They are not text, so "
        "the rows are paired by position. To pair them by label, pass "
        f"{name}.loc[{reference_name}.index]."
    )


def _mispairing_error(samples: Samples, field: Field) -> ValueError:
    index = "X.sample_ids" if samples.genotyped else "X.index"
    return ValueError(
        f"The index of {field.name} does not list the samples of X in their order, and the next "
        f"step of a pipeline pairs rows by position. Pass {field.name}.loc[{index}]."
    )


def _warn_if_reordered(samples: Samples, field: Field, places: np.ndarray) -> None:
    """Shuffling y is also how people test for chance, and a join would undo it unseen."""
    if samples.labels is None or samples.labels.are_ids:
        return
    matched = places[places >= 0]
    if (np.diff(matched) < 0).any():
        warn(
            f"The index of {field.name} is in another order than that of X, so they are joined by "
            f"label. To pair the rows by position, pass {field.name}.to_numpy()."
        )


def _check_agreement(first: Field, other: Field) -> None:
    """Where X does not say which order is right, two inputs that disagree cannot be joined."""
    if first.labels is None or other.labels is None or first.labels.equals(other.labels):
        return
    if not name_samples(first.labels, other.labels):
        _warn_of_unused_labels(first.name, first.labels, other.name, other.labels)
    elif _overlap(first.labels, other.labels):
        raise ValueError(
            f"The index of {other.name} ({examples(other.labels.names, 3)}) is not in the order "
            f"of that of {first.name} ({examples(first.labels.names, 3)}), and X has no such "
            f"labels. If {first.name} is in the order of X, pass "
            f"{other.name}.loc[{first.name}.index]."
        )


def _check_length(samples: Samples, field: Field) -> None:
    n, p = samples.shape
    if len(field) == n:
        return
    if field.name != "y":
        raise ValueError(f"{field.name} has shape {field.values.shape}, but X has {n} rows.")
    message = (
        f"X has shape {samples.shape} and y has shape {field.values.shape}: "
        "these are inconsistent numbers of samples."
    )
    if len(field) == p:
        message += " X looks transposed: it needs one row for each sample."
    raise ValueError(message)
