"""`tarp-gpu weights` as one long table, and as the SQLite file that PrediXcan reads."""

from __future__ import annotations

import sqlite3
import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from tarp_gpu.cli.output import Column, known
from tarp_gpu.estimators.windows import trait_names
from tarp_gpu.storage.files import atomic_write

_TABLES = """
CREATE TABLE weights (
    gene TEXT, rsid TEXT, varID TEXT, ref_allele TEXT, eff_allele TEXT, weight DOUBLE
);
CREATE TABLE extra (
    gene TEXT, genename TEXT, "n.snps.in.model" INTEGER,
    "pred.perf.R2" DOUBLE, "pred.perf.pval" DOUBLE, "pred.perf.qval" DOUBLE
);
CREATE INDEX weights_gene ON weights (gene);
CREATE INDEX weights_rsid ON weights (rsid);
CREATE INDEX extra_gene ON extra (gene);
"""


def long_table(model: Any, variants: Iterable[dict[str, list[str]]]) -> list[Column]:
    """A row for each trait and each of its features. `variants` has any fields of those."""
    schema, models = model._schema, model._models
    columns = schema.screened[np.concatenate([own.linear.columns for own in models])]
    counts = [len(own.linear.columns) for own in models]
    table = {"gene": trait_names(schema).astype(str).repeat(counts)}
    if schema.variants is None:
        table["feature"] = (
            columns + 1 if schema.column_names is None else schema.column_names[columns]
        )
    else:
        blocks = list(variants)
        places = np.searchsorted(schema.variants.columns, columns)
        chromosome, position, other, counted, ids = (
            np.array([text for block in blocks for text in block[name]], dtype=object)[places]
            for name in ("chromosome", "position", "other_allele", "counted_allele", "ID")
        )
        table["rsid"] = ids
        table["varID"] = chromosome + "_" + position + "_" + other + "_" + counted
        table |= {"ref_allele": other, "eff_allele": counted}
    table["weight"] = np.concatenate([own.linear.coef[0] for own in models])
    table["effect"] = np.concatenate([own.effects[0] for own in models])
    return [Column(heading, known(cells)) for heading, cells in table.items()]


def write_database(path: Path, model: Any, table: list[Column]) -> None:
    """A model without windows has no R^2 or p-values there."""
    names = trait_names(model._schema).astype(str).tolist()
    results = getattr(model, "window_results_", {})
    figures = [
        known(results.get(name, np.full(len(names), np.nan)))
        for name in ("r2", "p_value", "q_value")
    ]
    counts = [len(own.linear.columns) for own in model._models]
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "weights.db")
        with closing(sqlite3.connect(draft)) as database, database:
            database.executescript(_TABLES)
            rows = zip(*(column.cells for column in table[:6]), strict=True)
            database.executemany("INSERT INTO weights VALUES (?, ?, ?, ?, ?, ?)", rows)
            rows = zip(names, names, counts, *figures, strict=True)
            database.executemany("INSERT INTO extra VALUES (?, ?, ?, ?, ?, ?)", rows)
        with atomic_write(path) as file:
            file.write(draft.read_bytes())
