"""What the files of this package share: splits, and groupings of rows.

A grouping is an array (n,) of codes 0, 1, 2 and so on, with none skipped. Rows that have the same
code belong together.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Split = tuple[np.ndarray, np.ndarray]  # the rows that train, and those held out


class Splitting(Protocol):
    """One kind of `cv`, for one study."""

    def splits_of(self, trait: int) -> list[Split]:
        """As rows of the study. Only the rows on which the trait was measured appear."""


def as_codes(values: np.ndarray) -> np.ndarray:
    """The grouping of equal values, numbered in sorted order."""
    _, codes = np.unique(values, return_inverse=True)
    return codes


def count_codes(codes: np.ndarray) -> int:
    return int(codes.max()) + 1


def first_rows(codes: np.ndarray) -> np.ndarray:
    """For each code, the first row that has it."""
    _, rows = np.unique(codes, return_index=True)
    return rows


def has_ties(values: np.ndarray) -> bool:
    return len(np.unique(values)) < len(values)


def connect(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The finest grouping that splits no group of `left` and none of `right`."""
    # A graph with a node for each group of either kind, in which each row links its two groups.
    n_left = count_codes(left)
    n_nodes = n_left + count_codes(right)
    endpoints = (left, n_left + right)
    links = sparse.coo_matrix((np.ones(len(left)), endpoints), shape=(n_nodes, n_nodes))
    _, component_of_node = connected_components(links, directed=False)
    return component_of_node[left]
