"""Several records for one row of X, as when a line is grown in several plots."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.samples import Roster, locate

# With fewer rows beyond each sample's first, a name was more likely mistyped or pasted twice.
_FEWEST_FURTHER_ROWS = 3


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of a sheet that belong to X, in the sheet's order, and then the samples it lacks."""

    samples: np.ndarray  # (m,): each record's row in X
    rows: np.ndarray  # (m,): its row in the sheet, or -1

    @property
    def repeated(self) -> np.ndarray:
        """The rows of X that have several records."""
        return np.flatnonzero(np.bincount(self.samples) > 1)

    @property
    def are_few(self) -> bool:
        n_further = len(self.samples) - len(np.unique(self.samples))
        return n_further < _FEWEST_FURTHER_ROWS

    @property
    def rows_of_repeated(self) -> np.ndarray:
        """The sheet's rows for the samples that have several."""
        return self.rows[np.isin(self.samples, self.repeated)]

    def are_copies(self, contents: Sequence[Hashable]) -> bool:
        """Whether no sample's records differ, given the content of each of `rows_of_repeated`."""
        samples = self.samples[np.isin(self.samples, self.repeated)]
        return len(set(zip(samples, contents, strict=True))) == len(self.repeated)

    def slip_error(self, wanted: Roster, listed: Roster, advice: str) -> ValueError:
        """For repeats that look like a mistake. The `advice` says how to have them fitted."""
        repeated = examples(wanted.ids[sample] for sample in self.repeated)
        return ValueError(
            f"Duplicate sample IDs in {listed.owner}: {repeated}. Of the two sides, {wanted.owner} "
            f"{wanted.verb} {examples(wanted.ids)}; {listed.owner} has {examples(listed.ids)}. "
            f"List each sample once. If these are separate plots or visits, {advice}."
        )

    def note(self, sheet_name: str, consequence: str) -> None:
        listed = self.samples[self.rows >= 0]
        warn(
            f"{sheet_name} has {len(listed):,} records of {len(np.unique(listed)):,} samples. "
            f"{consequence}"
        )


def find_records(wanted: Roster, listed: Roster) -> Records | None:
    """None unless a sample of X is listed several times, and it is clear which row of X that is."""
    if len(set(listed.ids)) == len(listed.ids):
        return None
    rows_of = defaultdict(list)
    for row, name in enumerate(listed.full_names):
        rows_of[name].append(row)
    needed = set(wanted.ids)
    groups = list(rows_of.values())
    if not any(len(rows) > 1 and listed.ids[rows[0]] in needed for rows in groups):
        return None

    distinct = listed.take([rows[0] for rows in groups])
    positions = locate(
        wanted.ids,
        distinct.ids,
        listed.owner,
        wanted_families=wanted.families,
        given_families=distinct.families,
        owner=wanted.owner,
        repeats=True,
    )
    times_wanted = Counter(positions[positions >= 0].tolist())
    repeated = [position for position in times_wanted if len(groups[position]) > 1]
    # Where both sides repeat a sample, nothing says which scan goes with which record.
    if not repeated or any(times_wanted[position] > 1 for position in repeated):
        return None

    samples = []
    rows = []
    for sample, position in enumerate(positions):
        for row in groups[position] if position >= 0 else [-1]:
            samples.append(sample)
            rows.append(row)
    order = np.argsort([row if row >= 0 else len(listed.ids) for row in rows], kind="stable")
    return Records(samples=np.array(samples)[order], rows=np.array(rows)[order])
