"""An input with several rows for one row of X. Each of its rows is then a row of the study."""

from __future__ import annotations

from dataclasses import dataclass, replace

from tarp_gpu.inputs.fields import Field
from tarp_gpu.inputs.row_names import RowNames, name_samples
from tarp_gpu.inputs.spelling import spell, spell_alike
from tarp_gpu.readers.records import Records, find_records
from tarp_gpu.readers.samples import Roster


@dataclass(frozen=True)
class Listing:
    """The input that lists the records."""

    field: Field
    records: Records
    wanted: Roster  # the samples of X
    listed: Roster  # the sample of each row of the field

    def reject_slip(self, fields: list[Field]) -> None:
        """Refuse a few repeats, or mere copies, unless the groups are the samples themselves."""
        alike = [field for field in fields if len(field) == len(self.field)]
        names = self._given_names()
        for field in alike:
            if field.name == "groups" and list(map(spell, field.values_2d[:, 0])) in names:
                return
        contents = [
            tuple(spell(value) for field in alike for value in field.values_2d[row])
            for row in self.records.rows_of_repeated
        ]
        if self.records.are_few or self.records.are_copies(contents):
            advice = "pass the samples' names as groups too"
            raise self.records.slip_error(self.wanted, self.listed, advice)

    def _given_names(self) -> list[list[str]]:
        labels = self.field.labels
        assert labels is not None
        return [list(map(spell, level)) for level in (labels.names, *labels.levels)]


def find_listing(x_labels: RowNames | None, fields: list[Field], owner: str) -> Listing | None:
    """The first field that names some sample of X several times. Messages call X `owner`."""
    if x_labels is None:
        return None
    for field in fields:
        if field.labels is None or x_labels.equals(field.labels):
            continue
        labels = _sample_level(x_labels, field.labels)
        if not (x_labels.are_ids or name_samples(x_labels, labels)):
            continue
        names = spell_alike(x_labels.spelled_names(), labels.spelled_names())
        wanted = Roster(names.ours, x_labels.spelled_families(), owner)
        listed = Roster(names.theirs, labels.spelled_families(), field.name)
        records = find_records(wanted, listed)
        if records is not None:
            return Listing(field, records, wanted, listed)
    return None


def _sample_level(x_labels: RowNames, labels: RowNames) -> RowNames:
    """Of an index such as (line, site), the one level that has X's names. Others stay whole."""
    if len(labels) == len(x_labels) or x_labels.levels:
        return labels
    known = set(x_labels.spelled_names())
    levels = [level for level in labels.levels if not known.isdisjoint(map(spell, level))]
    if len(levels) != 1:
        return labels
    return replace(labels, names=levels[0], families=None, levels=())
