"""One sample's name, as different programs spell it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from itertools import product
from os.path import commonprefix

from tarp_gpu.readers.cells import composed

Spelling = Callable[[str], str]  # gives the form in which a name is compared

_READS_FILE_ENDING = re.compile(
    r"([._]?(Aligned|sortedByCoord|out|sorted|sort|dedup|markdup|trimmed))*"
    r"\.(bam|sam|cram|cel|fastq|fq)(\.gz)?$",
    re.IGNORECASE,
)
_PASTED = re.compile(r"(?P<doubled>.+)[_:](?P=doubled)|(?P<before_lane>[^:]+):\w+:\d+:\w+")
_PADDED_NUMBER = re.compile(r"X?0*(?P<digits>\d+)([.,]0+)?")  # perhaps with R's X, or as a float
_SEPARATOR = re.compile(r"[\W_]")
_MOST_CUTS = 4  # that are tried at either end of a name
_FEWEST_TRIMMED = 3  # Fewer names than this could match by chance once they are trimmed.
_MOST_TRIMMED = 10_000  # More names than this are features.


def common_spelling(ours: Collection[str], theirs: Collection[str]) -> Spelling:
    """The spelling under which most names match, while no two of either side become one.

    It is `composed` if the names match best as they are, or do not match at all.
    """
    ours = set(ours)
    theirs = set(theirs)
    most_possible = min(len(ours), len(theirs))
    best: Spelling = composed
    most_matches = 0
    for spelling in _KNOWN_SPELLINGS:
        n_matches = _count_matches(spelling, ours, theirs)
        if n_matches > most_matches:
            best = spelling
            most_matches = n_matches
        if most_matches == most_possible:
            break
    if most_matches > 0:
        return best

    if most_possible < _FEWEST_TRIMMED or max(len(ours), len(theirs)) > _MOST_TRIMMED:
        return composed
    for base, names in product(_TRIMMED_SPELLINGS, (ours, theirs)):
        for trimming in _trimmings(base, names):
            if 2 * _count_matches(trimming, ours, theirs) > most_possible:
                return trimming
    return composed


def shared_names(ours: Collection[str], theirs: Collection[str]) -> set[str]:
    """The names that both sides have, in their common spelling."""
    spelling = common_spelling(ours, theirs)
    shared = set(map(spelling, ours)) & set(map(spelling, theirs))
    return shared - {""}


def _count_matches(spelling: Spelling, ours: set[str], theirs: set[str]) -> int:
    """0 if the spelling makes two names of either side into one."""
    ours_spelled = set(map(spelling, ours))
    theirs_spelled = set(map(spelling, theirs))
    if len(ours_spelled) < len(ours) or len(theirs_spelled) < len(theirs):
        return 0
    return len(ours_spelled & theirs_spelled)


def _without_file(name: str) -> str:
    """Read counters head a sample's column with the path of its reads."""
    stem = _READS_FILE_ENDING.sub("", name)
    if stem == name:
        return name
    return re.split(r"[/\\]", stem)[-1]


def _without_decimals(name: str) -> str:
    """A column of numbers with a gap in it is written as 7.0, 8.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name)


def _as_r_has_it(name: str) -> str:
    """R turns the heading `12-a` into `X12.a`."""
    dotted = re.sub(r"\W", ".", name)
    return re.sub(r"^X(?=\d)", "", dotted)


def without_leading_zeros(name: str) -> str:
    """A spreadsheet, or any reader that finds only numbers in a column, turns 007 into 7."""
    number = _PADDED_NUMBER.fullmatch(name)
    return name if number is None else number["digits"]


def _unpasted(name: str) -> str:
    """PLINK writes `a_a` where FID is IID, and TASSEL adds `:flowcell:lane:well`."""
    pasted = _PASTED.fullmatch(name)
    if pasted is None:
        return name
    return pasted["doubled"] or pasted["before_lane"]


# In order of preference.
_KNOWN_SPELLINGS: tuple[Spelling, ...] = (
    composed,
    _without_file,
    _without_decimals,
    _as_r_has_it,
    str.casefold,
    _unpasted,
    without_leading_zeros,
)
_TRIMMED_SPELLINGS: tuple[Spelling, ...] = (composed, _without_file, _as_r_has_it)


@dataclass(frozen=True)
class _Trimming:
    """Another spelling, less a start and an end wherever a name has both."""

    base: Spelling
    start: str
    end: str
    may_leave_number: bool

    def __call__(self, name: str) -> str:
        name = self.base(name)
        if not (name.startswith(self.start) and name.endswith(self.end)):
            return name
        core = name.removeprefix(self.start).removesuffix(self.end)
        if core.isdecimal() and not self.may_leave_number:
            return name
        return core


def _trimmings(base: Spelling, names: set[str]) -> Iterator[Spelling]:
    """Ways to cut off what nearly all the names start and end with, such as a folder."""
    spelled = list(map(base, names))
    for start, end in product(_shared_starts(spelled), _shared_ends(spelled)):
        if not (start or end):
            continue
        # What is left of `gene_7` could match any column of numbers.
        is_file_name = "/" in start or bool(_READS_FILE_ENDING.search(end))
        yield _Trimming(base, start=start, end=end, may_leave_number=is_file_name)


def _shared_starts(names: list[str]) -> list[str]:
    """The empty start, and the longest few that end in a separator.

    Only the middle three quarters of the sorted names need share them, as a header has some other
    headings.
    """
    names = sorted(names)
    n_spare = len(names) // 8
    shared = commonprefix([names[n_spare], names[-1 - n_spare]])  # noqa: RUF071
    starts = [shared[: separator.end()] for separator in _SEPARATOR.finditer(shared)]
    return ["", *starts[-_MOST_CUTS:]]


def _shared_ends(names: list[str]) -> list[str]:
    backwards = [name[::-1] for name in names]
    return [start[::-1] for start in _shared_starts(backwards)]
