"""Text tables as particular tools write them: GCT, GEO, featureCounts, PLINK and TASSEL.

Each is the common reader with some lines set aside, and with what the format says of the rest.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, islice, takewhile

from tarp_gpu.readers.tables import cells
from tarp_gpu.readers.tables.delimited import Delimited
from tarp_gpu.readers.tables.layout import Expected, find_layout
from tarp_gpu.readers.tables.rows import Text, split
from tarp_gpu.readers.tables.table import PLINK_MISSING, Listed, Table

_RAW = ["fid", "iid", "pat", "mat", "sex", "phenotype"]
_FEATURE_COUNTS = ["geneid", "chr", "start", "end", "strand", "length"]
_TASSEL = re.compile(r"<(phenotype|trait|covariate|numeric|marker|data|factor)>", re.IGNORECASE)
_TASSEL_HEADER = re.compile(r"<(trait|marker)>", re.IGNORECASE)
_GEO = ("!Series_", "!Sample_", "!series_matrix", "^DATABASE", "^DATASET")

Reader = Callable[..., Table]  # of a text, with changes to what is expected of it


def read_text(text: Text, expected: Expected, decimal: str | None) -> Table:
    def read(text: Text, **changes: object) -> Table:
        return Delimited(find_layout(text, replace(expected, **changes)), decimal)  # type: ignore[arg-type]

    starts = (line[:100].lstrip('"') for line in text if line.strip())
    first = next(starts, "")
    if re.match(r"#1\.[23](?![\d.])", first):
        return _gct(text, read)
    if first.startswith(_GEO):
        return _geo(text, read, only_samples=bool(expected.samples))
    if _TASSEL.match(next((line for line in chain([first], starts) if line[:1] != "#"), "")):
        return _tassel(text, read)
    table = read(text)
    headings = [cells.fold(name) for name in table.names[:6]]
    if headings == _FEATURE_COUNTS:
        table.features_in_rows, table.not_features = True, frozenset(range(6))
    elif headings[:2] == _RAW[:2]:
        table.missing_code = PLINK_MISSING
        table.are_genotypes = headings == _RAW
        table.not_features = frozenset(range(6 if table.are_genotypes else 0))
    return table


def _gct(text: Text, read: Reader) -> Table:
    """Line 2 counts the features and samples, and in version 1.3 the fields that describe each."""
    counts = [int(n) for n in re.findall(r"\d{1,12}", "".join(islice(text, 1, 2)))]
    if len(counts) not in (2, 4):
        raise ValueError(f"{text.path} is a GCT file, but line 2 does not give the table's size.")
    features, samples, about_features, about_samples = [*counts, 1, 0][:4]
    table = read(
        replace(text, is_aside=lambda number, _: number <= 2), headings=["id", "name"], samples=()
    )
    found = len(table) - about_samples, len(table.names) - 1 - about_features
    if found != (features, samples):
        raise ValueError(
            f"{text.path} has {found[0]} features and {found[1]} samples, but line 2 says "
            f"{features} and {samples}. It is truncated, or was edited: if so, mend that line."
        )
    table.features_in_rows, table.not_features = True, frozenset(range(1 + about_features))
    if about_samples:
        table.not_samples, columns = about_samples, range(1 + about_features, len(table.names))
        rows = table.fetch(range(about_samples), columns)
        listed = [list(row) for row in zip(table.names[columns.start :], *rows, strict=True)]
        table.sheet = Listed(text.path, ["sample", *table.texts(0)[:about_samples]], listed)
        table.sheet.missing_code = -666
    return table


def _geo(text: Text, read: Reader, only_samples: bool) -> Table:
    """A series matrix or a data set. Its table lies between two lines that say so."""

    def is_aside(number: int, line: str) -> bool:
        return line.lstrip('"').startswith(("!", "^", "#"))

    preamble = list(takewhile(lambda line: is_aside(0, line) or not line.strip(), text))
    if any(line.startswith(("^SERIES", "^PLATFORM")) for line in preamble):
        raise ValueError(f"{text.path} is a GEO SOFT family file. Use the series matrix instead.")
    sheet = _geo_samples(text, preamble) or _geo_subsets(text, preamble)
    if only_samples and sheet:
        return sheet
    if len(list(islice((1 for line in text if line.strip() and not is_aside(0, line)), 2))) < 2:
        raise ValueError(
            f"{text.path} describes samples, but its table is empty, as is usual for sequencing. "
            "Fit the series' supplementary table, with this file as --pheno."
        )
    begun = any("_table_begin" in line[:40] for line in preamble)
    if begun and not any("_table_end" in line[:40] for line in text):
        raise ValueError(f"{text.path} is truncated: the line that ends its table is missing.")
    table = read(replace(text, is_aside=is_aside), headings=["ID_REF"], samples=())
    table.features_in_rows, table.not_features, table.sheet = True, frozenset([0]), sheet
    return table


def _geo_samples(text: Text, preamble: list[str]) -> Table | None:
    """Each `key: value` characteristic is a column, whichever line a sample has it on."""
    lines = (line for line in preamble if line.lstrip('"').startswith("!Sample_"))
    rows = [next(split(text.path, [line], "\t"))[1] for line in lines]
    ids = next((row[1:] for row in rows if row[0] == "!Sample_geo_accession"), None)
    if not ids:
        return None
    columns: dict[str, list[str]] = defaultdict(lambda: [""] * len(ids), sample=ids)
    owners = {"sample": ""}  # A second channel may use the first one's keys.
    for heading, *fields in rows:
        label = heading.removeprefix("!Sample_")
        for i, field in enumerate(fields[: len(ids)]):
            for key, value in _geo_pairs(label, field):
                is_own = owners.setdefault(key, label) == label
                column = columns[key if is_own else f"{key}:{label.rpartition('_')[2]}"]
                column[i] = "; ".join(filter(None, dict.fromkeys([column[i], value])))
    return Listed(text.path, list(columns), [list(r) for r in zip(*columns.values(), strict=True)])


def _geo_pairs(label: str, field: str) -> list[tuple[str, str]]:
    """Older series have all of a sample's characteristics in one field."""
    if not (label.startswith("characteristics") and ":" in field):
        return [(label, field.strip())]
    parts = (part.partition(":") for part in re.split(r";(?=[^;:]+: )", field))
    return [(key.strip(), value.strip()) for key, _, value in parts]


def _geo_subsets(text: Text, preamble: list[str]) -> Table | None:
    """A data set lists the samples that have each value of each variable."""
    samples: dict[str, dict[str, str]] = defaultdict(dict)
    for block in "".join(preamble).split("^SUBSET")[1:]:
        about = defaultdict(str, re.findall(r"!subset_(\w+) = (.*)", block))
        for name in about["sample_id"].split(","):
            samples[name.strip()][about["type"].strip()] = about["description"].strip()
    keys = list(dict.fromkeys(key for known in samples.values() for key in known))
    rows = [[name, *(known.get(key, "") for key in keys)] for name, known in samples.items()]
    return Listed(text.path, ["sample", *keys], rows) if rows else None


def _tassel(text: Text, read: Reader) -> Table:
    """`<Phenotype>` and a line of the columns' types; or a `<Trait>` or `<Marker>` header."""
    lines = ((n, line.replace('"', "")) for n, line in enumerate(text, 1) if line.strip())
    top = list(islice(((n, line) for n, line in lines if line[0] != "#"), 6))
    typed = top[0][1].lower().startswith("<phenotype>") and len(top) > 1
    types = re.findall(r"[a-z]+", top[1][1].lower()) if typed else []
    tags = {n for n, line in top if line[0] == "<" and not _TASSEL_HEADER.match(line)}
    tags |= {*range(top[0][0]), *[top[typed][0]] * typed}

    table = read(replace(text, is_aside=lambda number, _: number in tags), samples=(), plink=True)
    table.missing_code = -999
    table.factors = frozenset(j for j, kind in enumerate(types) if kind == "factor")
    table.id_column = types.index("taxa") if "taxa" in types[: len(table.names)] else 0
    # A trait that was measured in several environments is told apart by further headers.
    for labels in (line.partition(">")[2].split() for _, line in top if line[:7] == "<Header"):
        if len(set(map(cells.fold, table.names))) < len(table.names) == len(labels) + 1:
            table.rename([table.names[0], *map("{}_{}".format, table.names[1:], labels)])
    return table
