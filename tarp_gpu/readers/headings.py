"""What the name of a column or a row means, and when two names are the same."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

from tarp_gpu.messages import examples, warn
from tarp_gpu.readers.cells import composed

_DECIMAL_HEADING = re.compile(r"(?P<whole>-?\d+)[.,](?P<fraction>\d*?)0*")
_SAMPLE_HEADING = re.compile(r"iid|id|name|rownames?|(sample|subject|patient)(id|name)?")
# Nothing, what pandas writes above an index, FID, or a word and ID, as in `plot_id` or `plotID`.
_INDEX_HEADING = re.compile(r"(?i:|index|fid|unnamed: 0|.*[\W_]id)|.*[a-z]I[Dd]")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
_UNASSIGNED_READS = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)|"
    r"N_(unmapped|multimapping|noFeature|ambiguous)"
)
_PUNCTUATION = re.compile(r"[\s_.#<>-]")


def fold(name: str) -> str:
    """A heading without what programs and people change in it.

    That is its letter case, stray spaces, a comment sign, the way accents are stored, and the
    spelling of a number: 1100, 1100.0 and 1100,0 are one wavelength.
    """
    name = " ".join(name.split()).casefold()
    name = name.lstrip("# ") or name
    decimal = _DECIMAL_HEADING.fullmatch(name)
    if decimal:
        return f"{decimal['whole']}.{decimal['fraction']}".rstrip(".")
    return composed(name)


def bare(heading: str) -> str:
    """For comparing with the headings that tools use: `Sample_ID` is `sampleid`."""
    return _PUNCTUATION.sub("", heading.lower())


def heads_samples(heading: str) -> bool:
    """Whether this heading means sample names, wherever its column is."""
    if heading[-1:].isdigit():  # This spares the search for most features of a wide table.
        return False
    return bool(_SAMPLE_HEADING.fullmatch(bare(heading)))


def heads_index(heading: str) -> bool:
    """Whether it means sample names above the first column. Elsewhere it may be a measurement."""
    return bool(_INDEX_HEADING.fullmatch(heading))


def is_summary(name: str) -> bool:
    """Whether a row of this name is a spreadsheet's total or average."""
    return name.lower().rstrip(":") in _SUMMARIES


def is_unassigned_reads(name: str) -> bool:
    """The last rows of htseq-count, and the first of STAR, count the reads that no gene got."""
    return bool(_UNASSIGNED_READS.fullmatch(name))


def number_repeats(path: Path, names: list[str]) -> list[str]:
    """Features that share a name, as gene symbols do, become A, A#2, A#3."""
    if len(set(names)) == len(names):
        return names
    times_seen: Counter[str] = Counter()
    unique_names = []
    for name in names:
        times_seen[name] += 1
        if times_seen[name] == 1:
            unique_names.append(name)
        else:
            unique_names.append(f"{name}#{times_seen[name]}")
    repeated = [name for name, count in times_seen.items() if count > 1]
    warn(
        f"{path} repeats {len(repeated)} feature name(s): {examples(repeated)}. They are numbered "
        "in order, so new data must list them in the same order."
    )
    return unique_names
