"""Which columns of a sheet hold the names of samples that are already known."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.guessing.name_columns import (
    asked_column,
    candidate_names,
    column_headed,
    note_guessed_names,
)
from tarp_gpu.readers.guessing.spellings import shared_names
from tarp_gpu.readers.headings import bare, heads_samples
from tarp_gpu.readers.plans import Key
from tarp_gpu.readers.samples import Roster
from tarp_gpu.readers.table import Table

# These decide between columns that all hold known names. In a data table they may be predictors.
_LIKELY_HEADING = re.compile(
    r"(animal|line|taxa|taxon|geno|genotype|accession|individual|ind|indiv|strain|variety|cultivar|"
    r"entry|participant|gid)(id|name)?"
)
_PLINK_KEY = Key(column=1, family=0)  # FID and then IID


def is_nameless(table: Table, roster: Roster) -> bool:
    """Whether a sheet is as GEMMA has them: no header or names, and a row for each sample."""
    if table.has_header or len(table) != len(roster.ids):
        return False
    # IID, or FID and IID, would come first and leave a column for a trait.
    n_leading = min(2, table.width - 1)
    leading = table.values.read(np.arange(n_leading))
    if np.isinf(leading).any():
        return False
    return not any(_could_be_ids(leading[:, :width]) for width in range(1, n_leading + 1))


def find_key(
    table: Table, roster: Roster, asked: str | None, taken: Collection[int], groups: int | None
) -> Key:
    """`asked` is the value of `--id`, and `taken` are the columns that have other uses.

    One of those, that of the `groups`, may name the samples too.
    """
    family = column_headed(table, "fid")
    column = asked_column(table, asked)
    if column is None:
        column = table.conventions.id_column
    if column is None:
        column = column_headed(table, "iid")
    if column is not None:
        return Key(column=column, family=family)

    if table.width > 2 and _starts_with_families(table, roster):
        return _PLINK_KEY
    if not table.has_header:
        return _key_without_header(table, roster)
    taken = [column for column in taken if column != groups]
    if family is not None:
        taken.append(family)
    return Key(column=_column_by_values(table, roster, taken, groups), family=family)


def may_head_samples(heading: str) -> bool:
    """Whether a sheet's column of this heading is likely to hold names, even as numbers."""
    return heads_samples(heading) or bool(_LIKELY_HEADING.fullmatch(bare(heading)))


def _could_be_ids(columns: np.ndarray) -> bool:
    """Whether most rows of these columns, (n, k), are whole numbers and differ from the others."""
    whole_rows = columns[(columns == columns.round()).all(axis=1)]
    return 2 * len(np.unique(whole_rows, axis=0)) > len(columns)


def _starts_with_families(table: Table, roster: Roster) -> bool:
    """Whether the first two columns, as FID and IID, match as many samples as either alone."""
    if roster.families is None:
        return False
    first = table.texts(0)
    second = table.texts(1)
    known_pairs = set(zip(roster.families, roster.ids, strict=True))
    by_both = len(known_pairs.intersection(zip(first, second, strict=True)))
    known_ids = set(roster.ids)
    by_first = len(known_ids.intersection(first))
    by_second = len(known_ids.intersection(second))
    return by_both >= max(1, by_first, by_second)


def _key_without_header(table: Table, roster: Roster) -> Key:
    """FID and IID, as PLINK has them, unless only the first column holds known names."""
    if table.width <= 2:
        return Key(column=0)
    known_in_first = len(shared_names(roster.ids, table.texts(0)))
    known_in_second = len(shared_names(roster.ids, table.texts(1)))
    if known_in_first > 2 * known_in_second:
        return Key(column=0)
    if 2 * known_in_first > known_in_second and table.texts(0) != table.texts(1):
        warn(
            f"{table.path} has no header: its first two columns are taken as FID and IID. "
            "If the first names the samples, give --id 1."
        )
    return _PLINK_KEY


def _column_by_values(
    table: Table, roster: Roster, taken: Collection[int], groups: int | None
) -> int:
    """The column that holds the known names. It is an error if several different ones could."""
    candidates = candidate_names(table, taken)
    known_in = {column: shared_names(roster.ids, texts) for column, texts in candidates.items()}
    headed = [column for column in candidates if heads_samples(table.names[column])]
    if not any(known_in.values()):  # The join will fail, and show both sides.
        return min(headed or candidates, default=0)

    # Groups may be named after some of the samples, as families are after a parent.
    if groups in known_in and len(known_in[groups]) < max(map(len, known_in.values())):
        del known_in[groups]
        headed = [column for column in headed if column != groups]
    rivals = _rivals(table, known_in, headed)
    if set(rivals) != {groups}:
        rivals = [column for column in rivals if column != groups]
    if len({tuple(candidates[column]) for column in rivals}) > 1:
        shown = examples(
            table.names[column] or f"{column + 1} (no heading)" for column in sorted(rivals)
        )
        raise ValueError(
            f"In {table.path}, any of the columns {shown} could name the samples. "
            "Say which column does with --id, or head it IID."
        )
    column = rivals[0]
    if column not in headed and table.names[column]:
        note_guessed_names(table, column)
    return column


def _rivals(table: Table, known_in: dict[int, set[str]], headed: list[int]) -> list[int]:
    """The columns with the best claim. `known_in` has the known names that each one holds."""
    most = max(map(len, known_in.values()))
    matching = [column for column, names in known_in.items() if 2 * len(names) > most]
    likely = [column for column in known_in if _LIKELY_HEADING.fullmatch(bare(table.names[column]))]
    for favoured in (headed, likely):
        chosen = [column for column in matching if column in favoured]
        if chosen:
            return chosen
    # Plot numbers and ages can pass for numeric names, so those never overrule a heading.
    are_numbers = all(name.isdecimal() for column in matching for name in known_in[column])
    if are_numbers and matching != [0]:
        return matching + (headed or likely)
    return matching
