"""Expression as tensorQTL and FastQTL take it: each gene's place and ID, and then the samples."""

from __future__ import annotations

from collections import Counter

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.headings import bare
from tarp_gpu.readers.plans import Turn
from tarp_gpu.readers.table import Table, TurnedTable

_CHROMOSOME_HEADINGS = "chr", "chrom", "chromosome"
_ID = 3
_QTLTOOLS_HEADINGS = ["gid", "strand"]  # which it has after the ID


def is_expression_bed(table: Table) -> bool:
    headings = list(map(bare, table.names[:3]))
    return (
        table.width > _ID + 1
        and headings[0] in _CHROMOSOME_HEADINGS
        and headings[1:] == ["start", "end"]
    )


def by_sample(bed: Table) -> tuple[Table, list[tuple[str, int, int]]]:
    """With a column for each gene. And each one's chromosome, first base and last, from 1."""
    genes = bed.texts(_ID)
    unusable = [gene for gene, count in Counter(genes).items() if count > 1 or not gene]
    if unusable:
        raise ValueError(
            f"{bed.path} needs an ID of its own for each gene, but has {examples(unusable)}."
        )
    bed.check_numbers(range(len(bed)), [1, 2], "A gene's start and end are numbers.", "Give it.")
    starts, ends = bed.values.read(np.array([1, 2])).astype(np.int64).T
    firsts, lasts = np.minimum(starts + 1, ends).tolist(), np.maximum(starts, ends).tolist()
    skipped = 2 * (list(map(bare, bed.names[_ID + 1 : _ID + 3])) == _QTLTOOLS_HEADINGS)
    turn = Turn(range(len(bed)), genes, range(_ID + 1 + skipped, bed.width))
    return TurnedTable(bed, turn), list(zip(bed.texts(0), firsts, lasts, strict=True))
