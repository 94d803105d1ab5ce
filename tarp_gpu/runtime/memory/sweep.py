"""The default sweep's memory, array by array."""

from __future__ import annotations

from dataclasses import dataclass

from tarp_gpu.runtime.limits import require_memory
from tarp_gpu.sources.base import Source

_FLOAT = 8  # bytes, as is a column's index
_LISTS = 2  # each fold has a marginal and a joint shortlist


@dataclass(frozen=True)
class SweepSizes:
    n: int
    p: int
    responses: int
    folds: int  # with the fit on all rows
    cells: int
    shortlist: int  # its length
    traits_differ_in_rows: bool

    @property
    def gram_bytes(self) -> int:
        """Of X's products between rows, or between columns if those are fewer."""
        return _FLOAT * min(self.n, self.p) ** 2

    @property
    def fitted_bytes(self) -> int:
        """Of one trait's fitted values, for every fold and cell."""
        return _FLOAT * self.folds * self.cells * self.responses * self.n


def require_room(sizes: SweepSizes) -> None:
    """Refuse a sweep in which even one trait cannot fit."""
    # The Gram matrix, and on two threads its folds' copies, their priors and their factors.
    square_matrices = 8 * sizes.gram_bytes
    # The folds' lists overlap, and together they have about three times the columns of one.
    listed_columns = _FLOAT * sizes.n * min(sizes.p, 3 * sizes.shortlist)
    # On two threads: one list's columns, their training rows, and those scaled by the prior.
    working_columns = 6 * _FLOAT * sizes.n * sizes.shortlist
    # By kind, joined, with the fixed part, and through the link.
    fitted_values = 4 * sizes.fitted_bytes
    require_memory(
        square_matrices + listed_columns + working_columns + fitted_values,
        f"The default sweep of n = {sizes.n:,} rows, {sizes.folds - 1} folds and "
        f"{sizes.responses} response(s) needs",
        "one setting with a small `dimension`, or a param_grid of those",
    )


def traits_at_once(sizes: SweepSizes, source: Source, budget: int) -> int:
    """How many traits can share the passes over X."""
    # A tile is a third of the budget, and each puts forward its own candidates for every list.
    tiles = 1 + 3 * _FLOAT * sizes.n * sizes.p // budget
    # A column and its utility, before and after the tiles' are joined.
    candidates = 4 * _FLOAT * min(sizes.p, sizes.shortlist * tiles)
    # A column, its position and its utility; and its products with the probes, with their squares.
    listed = (3 + 2 * sizes.responses) * _FLOAT * sizes.shortlist
    shortlists = _LISTS * sizes.folds * (candidates + listed)
    coefficients = 2 * _FLOAT * sizes.responses * sizes.p  # in pieces, and joined
    trait_bytes = sizes.fitted_bytes + shortlists + coefficients
    if sizes.traits_differ_in_rows:
        own_gram = 2 * sizes.gram_bytes  # a block's, and the sum
        own_units = 2 * _FLOAT * sizes.p
        trait_bytes += own_gram + own_units

    # To take as much memory again as X has is cheaper than to read X again.
    room = max(budget // 2, source.nbytes) if source.in_memory else budget
    return room // trait_bytes


def screened_columns_at_once(budget: int, vectors: int) -> int:
    """The columns whose products with this many vectors take an eighth of the budget.

    Their copies, their utilities and their ranks take several times that.
    """
    return budget // (8 * _FLOAT * vectors)
