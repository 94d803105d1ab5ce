"""One sample's name, as different programs spell it."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import product
from os.path import commonprefix

from tarp_gpu.readers.tables.cells import composed

Spelling = Callable[[str], str]

_READS_FILE = re.compile(
    r"([._]?(Aligned|sortedByCoord|out|sorted|sort|dedup|markdup|trimmed))*"
    r"\.(bam|sam|cram|cel|fastq|fq)(\.gz)?$",
    re.IGNORECASE,
)
_PASTED = re.compile(r"(.+)[_:]\1|([^:]+):\w+:\d+:\w+")
_SEPARATOR = re.compile(r"[\W_]")
_MOST_CUTS = 4  # that are tried at either end of a name
_MOST_TRIMMED = 10_000  # More names than this are features.


def _without_file(name: str) -> str:
    """Read counters head a sample's column with the path of its reads."""
    stem = _READS_FILE.sub("", name)
    return name if stem == name else re.split(r"[/\\]", stem)[-1]


def _as_r_has_it(name: str) -> str:
    """R turns the heading `12-a` into `X12.a`."""
    return re.sub(r"^X(?=\d)", "", re.sub(r"\W", ".", name))


def _without_decimals(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name)


def _unpasted(name: str) -> str:
    """PLINK writes `a_a` where FID is IID, and TASSEL adds `:flowcell:lane:well`."""
    return (parts[1] or parts[2]) if (parts := _PASTED.fullmatch(name)) else name


def common_spelling(ours: Collection[str], theirs: Collection[str]) -> Spelling:
    """The one under which most names match, while no two of either side become one."""
    ours, theirs, most = set(ours), set(theirs), 0
    best: Spelling = composed

    def matches(spelling: Spelling) -> int:
        left, right = set(map(spelling, ours)), set(map(spelling, theirs))
        return len(left & right) if (len(left), len(right)) == (len(ours), len(theirs)) else 0

    fewer = min(len(ours), len(theirs))
    for each in (composed, _without_file, _without_decimals, _as_r_has_it, str.casefold, _unpasted):
        if (count := matches(each)) > most:
            best, most = each, count
        if most == fewer:
            break
    if most or fewer < 3 or max(len(ours), len(theirs)) > _MOST_TRIMMED:
        return best
    sides = product((composed, _without_file, _as_r_has_it), (ours, theirs))
    trimmings = (trimming for base, names in sides for trimming in _trimmings(base, names))
    return next((each for each in trimmings if 2 * matches(each) > fewer), best)


def shared_names(ours: Collection[str], theirs: Collection[str]) -> set[str]:
    spelling = common_spelling(ours, theirs)
    return (set(map(spelling, ours)) & set(map(spelling, theirs))) - {""}


def _trimmings(base: Spelling, names: set[str]) -> Iterator[Spelling]:
    """Ways to cut off what nearly all the names start and end with, such as a folder.

    What is left of `gene_7` could match any column of numbers, so only a file's name may leave one.
    """
    spelled = list(map(base, names))
    ends = (end[::-1] for end in _starts([name[::-1] for name in spelled]))
    for start, end in product(_starts(spelled), ends):
        is_file = "/" in start or bool(_READS_FILE.search(end))
        if start or end:
            yield partial(_trimmed, base, start, end, is_file)


def _starts(names: list[str]) -> list[str]:
    """Of three names in four, as a header has some other headings. Each ends in a separator."""
    names, spare = sorted(names), len(names) // 8
    shared = commonprefix([names[spare], names[-1 - spare]])  # noqa: RUF071
    return ["", *[shared[: found.end()] for found in _SEPARATOR.finditer(shared)][-_MOST_CUTS:]]


def _trimmed(base: Spelling, start: str, end: str, to_number: bool, name: str) -> str:
    name = base(name)
    if not (name.startswith(start) and name.endswith(end)):
        return name
    core = name.removeprefix(start).removesuffix(end)
    return core if to_number or not core.isdecimal() else name
