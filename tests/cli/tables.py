"""A small data set, as arrays and as rows of text, and ways to change it."""

import csv
from pathlib import Path

import numpy as np

_rng = np.random.default_rng(0)
N = 30  # the training rows; six more are new
X = np.column_stack([_rng.integers(20, 60, N + 6), _rng.standard_normal((N + 6, 7)).round(4)])
Y = (X[:, 0] / 10 + 3 * X[:, 1] + _rng.standard_normal(N + 6)).round(2)
NAMES = ["age", "größe", *(f"gene {j}" for j in range(6))]
SAMPLES = [f"Zoë{i}" for i in range(N + 6)]

_ROWS = [[SAMPLES[i], *(f"{value:g}" for value in (*X[i], Y[i]))] for i in range(N + 6)]
TRAIN = [["sample", *NAMES, "yield"], *_ROWS[:N]]
NEW = [row[:-1] for row in (TRAIN[0], *_ROWS[N:])]


def text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


def write(path, content):
    """Rows, text or bytes."""
    content = text(content) if isinstance(content, list) else content
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)


def read(path="out.csv", delimiter=","):
    """The columns of an output, by heading."""
    with open(path, encoding="utf-8-sig", newline="") as file:
        return {
            name: cells for name, *cells in zip(*csv.reader(file, delimiter=delimiter), strict=True)
        }


def numbers(*headings):
    return np.array([read()[heading] for heading in headings], dtype=float).T


def with_cell(rows, i, j, cell):
    rows = [list(row) for row in rows]
    rows[i][j] = cell
    return rows


def with_column(rows, heading, cells, at=None):
    at = len(rows[0]) if at is None else at
    return [[*row[:at], c, *row[at:]] for row, c in zip(rows, [heading, *cells], strict=False)]


def without(rows, j):
    return [row[:j] + row[j + 1 :] for row in rows]


def with_target(cells):
    return with_column([row[:-1] for row in TRAIN], "yield", cells)
