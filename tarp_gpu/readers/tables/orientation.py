"""Which way round a table is, and turning it so that its rows are samples."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from tarp_gpu.messages import examples
from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.naming import candidate_columns, headed_columns
from tarp_gpu.readers.tables.spellings import shared_names
from tarp_gpu.readers.tables.table import Table, Turned

_LEADING = 12  # columns, among which the features' names are
_CHROMOSOME = ("chr", "chrom", "chromosome", "seqnames")
_DESCRIBES_FEATURE = re.compile(
    r"chr|chrom|chromosome|start|end|stop|pos|position|strand|width|description|gc|gccontent|mz|"
    r"m/z|rt|(gene|transcript|effective|exon)?length|entrez(gene)?(id)?|(gene|ncbi|probe)id"
)
# The last rows of htseq-count, and the first of STAR, count the reads that no gene got.
_UNASSIGNED = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)"
)


def numbered(path: Path, names: list[str]) -> list[str]:
    """Features that share a name, as gene symbols do, as A, A#2, A#3."""
    if len(set(names)) == len(names):
        return names
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        seen[name] += 1
        unique.append(f"{name}#{seen[name]}" if seen[name] > 1 else name)
    repeated = [name for name, count in seen.items() if count > 1]
    warnings.warn(
        f"{path} repeats {len(repeated)} feature name(s): {examples(repeated)}. They are numbered "
        "in order, so new data must list them in the same order.",
        stacklevel=1,
    )
    return unique


def name_column(table: Table, features: Collection[str] = (), known: Collection[str] = ()) -> int:
    """With features in rows, the column of their names: the first, or that with most of these.

    It is not that of a `known` sample.
    """
    leading = range(min(_LEADING, len(table.names)))
    first = next((j for j in leading if table.names[j] or any(table.texts(j))), 0)
    worded = [j for j in sorted({*leading, len(table.names) - 1}) if _is_worded(table, j)]
    if table.names[first] in known and first not in worded:
        if not worded:
            raise ValueError(
                f"{table.path} has a column for each sample, but none to name its rows."
            )
        first = worded[0]
    elif cells.bare(table.names[first]) in _CHROMOSOME:  # as in BED
        first = next((j for j in worded if j > first and len(set(table.texts(j))) > 3), first)
    elif _is_row_numbers(table) and 1 in worded:
        first = 1
    if not features or not set(features).isdisjoint(table.texts(first)):
        return first
    return max([first, *worded], key=lambda j: len(set(features).intersection(table.texts(j))))


def turn_data(table: Table, features: Collection[str], known: Collection[str]) -> Table:
    """Features in rows become columns. A column that describes them, and is not `known`, goes."""
    names = name_column(table, features, known)
    before = range(names if 2 * names < len(table.names) else 0)
    aside = {*table.not_features, names, *(j for j in before if table.names[j] not in known)}
    guessed = [
        j
        for j, heading in enumerate(table.names)
        if j not in aside and heading not in known and _describes_features(table, j)
    ]
    if headed := [table.names[j] for j in guessed if table.names[j]]:
        message = f"In {table.path}, the column(s) {examples(headed, 8)} describe the features"
        warnings.warn(f"{message}, and are not samples.", stacklevel=1)
    columns = sorted(set(range(len(table.names))) - aside - set(guessed))
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers for any sample.")
    for j in (j for j in columns if not table.names[j]):
        raise ValueError(f"Column {j + 1} of {table.path} has no heading to name its sample.")

    rows = range(table.not_samples + _has_second_header(table, columns), len(table))
    texts = _feature_names(table, rows, [names, *sorted({*aside, *guessed} - {names})])
    kept = [i for i in rows if not (_UNASSIGNED.fullmatch(texts[i]) or cells.is_summary(texts[i]))]
    if totals := [texts[i] for i in sorted(set(rows) - set(kept))]:
        message = f"In {table.path}, the row(s) {examples(totals)} are totals, and not features."
        warnings.warn(message, stacklevel=1)
    return Turned(table, numbered(table.path, [texts[i] for i in kept]), kept, columns)


def _has_second_header(table: Table, columns: list[int]) -> bool:
    """TCGA says below each sample's name what was measured."""
    first = table.not_samples
    if len(columns) < 2 or len(table) < first + 2:
        return False
    if not np.isinf(table.values.take([first]).read(np.array(columns))).all():
        return False
    words = set(table.fetch([first], columns)[0])
    if len(words) == 1:
        message = f"{table.path}, {table.row_name(first)} has only {examples(words)}"
        warnings.warn(f"{message}, and is skipped as part of the header.", stacklevel=1)
    return len(words) == 1


def _feature_names(table: Table, rows: range, columns: list[int]) -> list[str]:
    """From the first of these columns. A gene that has no symbol goes by the next."""
    texts = list(table.texts(columns[0]))
    if nameless := [i for i in rows if not texts[i]]:
        for i, row in zip(nameless, table.fetch(nameless, columns), strict=True):
            texts[i] = next((cell for cell in row if not cells.is_missing_label(cell)), "")
            if not texts[i]:
                raise ValueError(f"{table.place(i, columns[0])}: the feature has no name.")
        warnings.warn(
            f"In {table.path}, {len(nameless)} feature(s) have no name, and take it from another "
            f"column: {examples(texts[i] for i in nameless)}.",
            stacklevel=1,
        )
    return texts


def turn_sheet(table: Table, samples: Collection[str]) -> Table:
    """A sheet as it is, or on its side if its header is where the samples are named."""
    across = len(shared_names(samples, table.names[1:])) if table.has_header else 0
    if across < min(2, len(set(samples))) or any(cells.bare(n) == "iid" for n in table.names[1:]):
        return table
    down = (len(shared_names(samples, table.texts(j))) for j in candidate_columns(table, ()))
    if across <= max(down) and not (across == len(table.names) - 1 > len(table)):
        return table
    warnings.warn(f"{table.path} is read with a sample in each column.", stacklevel=1)
    return Turned(table, table.texts(0), range(len(table)), range(1, len(table.names)))


def has_names_down(table: Table, names: Sequence[str]) -> bool:
    """Whether more of these headings are down a column than in the header."""
    across = len(set(names).intersection(table.names))
    if 2 * across >= len(names) or 2 * sum(map(table.has, names[:100])) >= len(names[:100]):
        return False
    down = set(map(cells.fold, table.texts(name_column(table, names))))
    return sum(cells.fold(name) in down for name in names) > sum(map(table.has, names))


def has_samples_across(table: Table, sheet: Table, taken: Sequence[int]) -> bool:
    """Whether a sheet's names are in the table's header, rather than down one of its columns."""
    lists = [sheet.texts(j) for j in candidate_columns(sheet, taken)]
    lists += [sheet.names] * (not taken or not lists)  # The sheet may be on its side.

    def score(axis: Sequence[str]) -> tuple[int, int]:
        """Names that are words come first, as gene numbers can match ages or plot numbers."""
        names = set(axis) - {*sheet.names[:1], table.names[0]}
        shared = [shared_names(names, each) for each in lists]
        return max((sum(not cells.is_value(name) for name in s), len(s)) for s in shared)

    across = score(table.names[1:])
    down = max(score(table.texts(j)) for j in {0, *headed_columns(table)})
    if not (across[1] or down[1]):
        message = f"{table.path} is read with its samples in rows. If its header names them"
        warnings.warn(f"{message}, give --features-in-rows.", stacklevel=1)
    # A heading or two in common, such as the target's, is no list of samples.
    if across[1] < 3 and down[1]:
        return False
    if across[0] or down[0]:
        return across[1] > down[1] if across[0] and down[0] else across > down
    if 2 * min(across[1], down[1]) <= max(across[1], down[1]):
        return across > down
    if cells.bare(table.names[0]).startswith(("sample", "subject", "patient", "iid")):
        return False
    raise ValueError(
        f"Both the rows and the columns of {table.path} are numbered like the samples of "
        f"{sheet.path}. Give --features-in-rows or --samples-in-rows."
    )


def _is_row_numbers(table: Table) -> bool:
    texts = table.texts(0)
    start = int(texts[0] == "1")
    is_index = table.names[0].lower() in ("", "index", "unnamed: 0") and len(table.names) > 2
    return is_index and all(text == str(i) for i, text in enumerate(texts, start))


def _first_values(table: Table, column: int) -> np.ndarray:
    rows = slice(table.not_samples, table.not_samples + 200)
    return table.values.rows(rows).read(np.array([column]))[:, 0]


def _is_worded(table: Table, column: int) -> bool:
    values = _first_values(table, column)
    return bool(np.isinf(values).sum() > np.isfinite(values).sum())


def _describes_features(table: Table, column: int) -> bool:
    if _DESCRIBES_FEATURE.fullmatch(cells.bare(table.names[column])) or _is_worded(table, column):
        return True
    return not table.names[column] and not np.isfinite(_first_values(table, column)).any()
