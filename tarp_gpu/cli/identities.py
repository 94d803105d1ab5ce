"""The columns of an output table that say whose each row is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from tarp_gpu.cli.output import Column
from tarp_gpu.inputs import Study
from tarp_gpu.inputs.from_files import Identities
from tarp_gpu.messages import plain_label
from tarp_gpu.readers.samples import Roster


def identified(columns: list[Column], study: Study, identities: Identities) -> list[Column]:
    """`sample`, then these columns, and then whatever else it takes to tell the rows apart.

    That is last, so that the other columns are in the same places with or without it.
    """
    roster = identities.roster
    table = [Column("sample", _ids(study, roster)), *columns]
    headings = {column.heading for column in table}
    for heading, values in identities.record_columns.items():
        if heading not in headings:
            table.append(Column(heading, [plain_label(value) for value in values.tolist()]))
    if roster is not None and roster.families and _families_share_ids(roster):
        table.append(Column("FID", roster.families))
    return table


def unique_names(study: Study, identities: Identities) -> list[str]:
    """A name for each row, which no other row has."""
    roster = identities.roster
    if roster is None:
        return [f"row {number}" for number in _ids(study, roster)]
    names = list(roster.full_names if _families_share_ids(roster) else roster.ids)
    if not identities.record_columns:
        counts = Counter(names)
        pairs = zip(names, study.rows.tolist(), strict=True)
        return [name if counts[name] == 1 else f"{name}, row {row + 1}" for name, row in pairs]
    records = identities.record_columns["record"]
    return [f"{name}, record {record}" for name, record in zip(names, records, strict=True)]


def _ids(study: Study, roster: Roster | None) -> Sequence[object]:
    return (study.rows + 1).tolist() if roster is None else roster.ids


def _families_share_ids(roster: Roster) -> bool:
    """Then an ID alone does not name a sample."""
    return len(set(roster.full_names)) > len(set(roster.ids))
