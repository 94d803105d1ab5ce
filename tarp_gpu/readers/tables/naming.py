"""Which column of a table names its samples."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from tarp_gpu.messages import examples
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.spellings import shared_names
from tarp_gpu.readers.tables.table import Table

_SEARCHED = 30  # columns at either end of a sheet
# These decide between columns that all hold known names. In a data table they may be predictors.
_LIKELY_HEADING = re.compile(
    r"(animal|line|taxa|taxon|geno|genotype|accession|individual|ind|indiv|strain|variety|cultivar|"
    r"entry|participant|gid)(id|name)?"
)


@dataclass(frozen=True)
class Roster:
    """The samples of X, in its order."""

    ids: Sequence[str]
    families: Sequence[str] | None = None
    owner: str = "the genotypes"  # for messages


def note_names(table: Table, column: int) -> None:
    message = f"In {table.path}, {table.names[column]!r} is taken to name the samples."
    warnings.warn(f"{message} For another column, give --id.", stacklevel=1)


def headed_columns(table: Table) -> list[int]:
    """The columns whose heading says that they name samples, best first."""
    headed = [j for j, name in enumerate(table.names) if cells.heads_samples(name)]
    headed.sort(key=lambda j: cells.bare(table.names[j]) != "iid")
    declared = [] if table.id_column is None else [table.id_column]
    return list(dict.fromkeys(declared + headed + [0] * cells.heads_index(table.names[0])))


def column_headed(table: Table, heading: str) -> int | None:
    names = table.names[:_SEARCHED]
    return next((j for j, name in enumerate(names) if cells.bare(name) == heading), None)


def asked_column(table: Table, name: str | None) -> int | None:
    """The column that `--id` names in this table, by its heading or else by its number."""
    if name is not None and table.has(name):
        return table.find([name])[0]
    is_number = name is not None and name.isdecimal() and 0 < int(name) <= len(table.names)
    return int(name) - 1 if name and is_number else None


def candidate_columns(table: Table, taken: Collection[int]) -> list[int]:
    every = range(len(table.names))
    columns = sorted({*every[:_SEARCHED], *every[-_SEARCHED:], *headed_columns(table)} - set(taken))
    table.hold(columns)
    return columns


def find_key(
    table: Table, roster: Roster, asked: str | None, taken: Collection[int]
) -> tuple[int, int | None]:
    """In a sheet, the column that holds these samples' names, and that of their families."""
    column, family = asked_column(table, asked), column_headed(table, "fid")
    if column is None:
        column = column_headed(table, "iid") if table.id_column is None else table.id_column
    if column is not None:
        return column, family
    if len(table.names) > 2 and _starts_with_families(table, roster):
        return 1, 0
    if not table.has_header:
        return _key_without_header(table, roster)
    return _key_by_values(table, roster, {*taken, *([] if family is None else [family])}), family


def _starts_with_families(table: Table, roster: Roster) -> bool:
    if roster.families is None:
        return False
    first, second = table.texts(0), table.texts(1)
    pairs = set(zip(first, second, strict=True)) & set(
        zip(roster.families, roster.ids, strict=True)
    )
    return len(pairs) >= max(1, *(len(set(roster.ids) & set(each)) for each in (first, second)))


def _key_without_header(table: Table, roster: Roster) -> tuple[int, int | None]:
    """FID and IID, as PLINK has them, unless only the first column holds known names."""
    if len(table.names) <= 2:
        return 0, None
    first, second = (len(shared_names(roster.ids, table.texts(j))) for j in (0, 1))
    if first > 2 * second:
        return 0, None
    if 2 * first > second and table.texts(0) != table.texts(1):
        warnings.warn(
            f"{table.path} has no header: its first two columns are taken as FID and IID. "
            "If the first names the samples, give --id 1.",
            stacklevel=1,
        )
    return 1, 0


def _key_by_values(table: Table, roster: Roster, taken: Collection[int]) -> int:
    found = {j: shared_names(roster.ids, table.texts(j)) for j in candidate_columns(table, taken)}
    most = max(map(len, found.values()), default=0)
    headed = [j for j in found if cells.heads_samples(table.names[j])]
    if not most:  # The join will show both sides.
        return next(iter(headed or found), 0)
    rivals = [j for j, names in found.items() if 2 * len(names) > most]
    likely = [j for j in found if _LIKELY_HEADING.fullmatch(cells.bare(table.names[j]))]
    # Plot numbers and ages can pass for numeric names, so those never overrule a heading.
    if all(name.isdecimal() for j in rivals for name in found[j]) and not set(rivals) & {
        *headed,
        *likely,
    }:
        rivals += [] if rivals == [0] else headed or likely
    for favoured in (headed, likely):
        if chosen := [j for j in rivals if j in favoured and 2 * len(found[j]) > most]:
            rivals = chosen
            break
    if len({tuple(table.texts(j)) for j in rivals}) > 1:
        shown = examples(table.names[j] or j + 1 for j in sorted(rivals))
        raise ValueError(
            f"In {table.path}, any of the columns {shown} could name the samples. "
            "Say which column does with --id, or head it IID."
        )
    if rivals[0] not in headed and table.names[rivals[0]]:
        note_names(table, rivals[0])
    return rivals[0]
