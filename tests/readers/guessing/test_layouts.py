"""Seeded mixtures of the ways in which people lay out a table and its sheet."""

import csv
import io
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from tests.cli.studies import read


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def save(rng, path, rows):
    """Numbers come as floats, and the first cell is the corner."""
    gap, mark = pick(rng, ",.", "\t.", ";,", ";.", " .", "\t,")
    rows = [
        [f"{c:g}".replace(".", mark) if isinstance(c, float) else c for c in row] for row in rows
    ]
    if rows[0][0] == "" and (gap == " " or rng.random() < 0.5):
        rows[0] = rows[0][1:]
    titles = pick(
        rng, [], [], [], [["Trial 7"]], [["# made by a tool"], []], [["Liver", "2024"], []]
    )
    text, quoting = io.StringIO(), pick(rng, csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    end = pick(rng, "\n", "\r\n")
    csv.writer(text, delimiter=gap, quoting=quoting, lineterminator=end).writerows(titles + rows)
    Path(path).write_bytes(text.getvalue().encode(pick(rng, "utf-8", "utf-8-sig", "utf-16")))


def write_study(rng):
    """The options of `fit`, and the X and y that they should give."""
    n, p = pick(rng, 8, 30), pick(rng, 3, 12, 250)
    X = pick(
        rng, rng.normal(size=(n, p)).round(2), rng.poisson(40, (n, p)), rng.integers(3, size=(n, p))
    )
    X, y = X.astype(float).tolist(), rng.normal(50, 9, n).round(pick(rng, 0, 1)).tolist()
    y = pick(rng, y, y, ["ill", "well"] * (n // 2))
    names = list(map(pick(rng, "s{}", "{}", "P {}", "10{:02}", "{}-A").format, range(1, n + 1)))
    features = list(map(pick(rng, "g{}", "{}_at", "9{:03}", "40{}.5").format, range(1, p + 1)))
    table = [
        [pick(rng, "", "sample", "ID"), *features],
        *([s, *x] for s, x in zip(names, X, strict=True)),
    ]
    if has_sheet := rng.random() < 0.7:
        sheet = [
            [s, value, float(rng.integers(20, 70)), pick(rng, "F", "M")]
            for s, value in zip(names, y, strict=True)
        ]
        corner = pick(rng, "", "sample", "IID", "animal", "Run")
        sheet = [[corner, "y", "age", "sex"], *(sheet[i] for i in rng.permutation(n))]
        order = pick(rng, [0, 1], [0, 2, 3, 1], [1, 0, 2] if corner else [0, 1, 2])
        save(rng, "sheet", [[row[j] for j in order] for row in sheet])
    else:
        at = pick(rng, 1, p + 1)
        table = [[*row[:at], c, *row[at:]] for row, c in zip(table, ["y", *y], strict=True)]
    if has_sheet and rng.random() < 0.6:
        table = [list(row) for row in zip(*table, strict=True)]
        table[0][0] = pick(rng, "", "gene", "ID", "probe_id")
    save(rng, "data", table)
    return "data --target y" + " --pheno sheet" * has_sheet, X, y


def test_any_mixture_gives_the_study_that_was_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(60):
        options, X, y = write_study(np.random.default_rng(seed))
        found = read(options)
        assert_allclose(found.X, X, err_msg=f"seed {seed}")
        assert found.study.y.tolist() == y, seed
