"""The default sweep's memory, array by array."""

from __future__ import annotations

from dataclasses import dataclass

from tarp_gpu.runtime.limits import require_device_memory, require_memory, usable_memory
from tarp_gpu.sources.base import Source

_FLOAT = 8  # bytes, as is a column's index
_DENSE_KINDS = 4  # each has its own p coefficients until the stack is known
_LISTS = 2  # each fold has a marginal and a joint shortlist
_LISTS_IN_ALL = 3  # the folds' lists overlap, and together have about this many times one's columns

# What factorising one fold holds: the products, the equations, those scaled or shifted, the
# solver's working copy and the factor.
COPIES_OF_EQUATIONS = 5
# To write an equation for each column: the columns, their training rows, and their residuals.
COPIES_OF_COLUMNS = 3
_DEVICE_COPIES_OF_COLUMNS = 2  # a kernel picks the training rows as it reads them
# An iterating job factorises only as a last resort, and then takes at most this share of memory.
_FACTORISING_SHARE = 0.25
_CALLS_SHARE = 0.25
_BYTES_PER_COLUMN = 48  # its mean, scale, coefficients and prior variance
# A task's products with the probes. Their utilities and ranks take several times as much.
_SCREENED_BYTES = 1 << 23
_SMALL_TRAIT_PARTS = 8  # of the budget: traits that need no more may be fitted side by side
# The watched columns, in the few copies that learning a profile makes.
_PROFILE_BYTES_PER_ROW = 5 * 500 * _FLOAT


@dataclass(frozen=True)
class SweepSizes:
    n: int
    p: int
    dense_columns: int  # about how many the dense kinds use
    largest_order: int  # of the equations that it may factorise from the start
    value_bytes: float  # of X
    has_gram: bool
    responses: int
    folds: int  # with the fit on all rows
    cells: int
    shortlist: int  # its length
    anchors: int  # of a kernel, or 0 without those
    sketch_size: int  # likewise
    kernel_value_bytes: int  # of the kernels that are iterated on
    traits_differ_in_rows: bool
    traits: int
    covariates: int  # with one for each level of a category

    @property
    def gram_bytes(self) -> int:
        """Of the plain Gram matrix and the damped one, and of the sketch."""
        grams = 2 * self.n if self.has_gram else 0
        return _FLOAT * self.n * (grams + self.sketch_size)

    @property
    def kernel_bytes(self) -> int:
        """Of what fitting one kernel kind holds."""
        sketch = _FLOAT * self.n * self.sketch_size
        kernel = _FLOAT * self.n * self.anchors
        if self.anchors < self.n:  # two folds at a time, as features
            return 2 * (sketch + COPIES_OF_COLUMNS * kernel)
        held = self.kernel_value_bytes * self.n * self.anchors
        return self.folds * (sketch + held) + kernel  # and one in the making

    @property
    def equations_bytes(self) -> int:
        """Of one fold's, written out."""
        return _FLOAT * self.largest_order**2

    @property
    def kept_bytes(self) -> int:
        """Of every fold's equations, which several kinds start from."""
        return self.folds * self.equations_bytes

    @property
    def columns_bytes(self) -> int:
        """Of the columns in float64 from which one fold's equations are written."""
        return _FLOAT * self.n * self.largest_order

    @property
    def narrowed_bytes(self) -> int:
        """Of the listed columns' copy in float32, which an iterating job makes of float64."""
        return self.listed_bytes // 2 if self.value_bytes == _FLOAT else 0

    @property
    def fitted_bytes(self) -> int:
        """Of one trait's fitted values, for every fold and cell."""
        return _FLOAT * self.folds * self.cells * self.responses * self.n

    @property
    def listed_bytes(self) -> int:
        """Of the columns that are held in their own dtype: all of a tall X, or those listed."""
        columns = self.p if self.p < self.n else min(self.p, _LISTS_IN_ALL * self.shortlist)
        return int(self.value_bytes * self.n * columns)


def require_room(sizes: SweepSizes, iterates: bool) -> None:
    """Refuse a sweep that cannot fit one trait at a time, or cannot hold the models of all."""
    grams = 2 * sizes.gram_bytes  # a tile's, and the sum
    # By kind, joined, with the fixed part, and through the link; and the dense cells' solutions.
    fitted_values = 5 * sizes.fitted_bytes
    needed = grams + sizes.listed_bytes + fitted_values + sizes.n * _PROFILE_BYTES_PER_ROW
    needed += sizes.kernel_bytes
    if iterates:
        needed += sizes.narrowed_bytes
    else:
        equations = COPIES_OF_EQUATIONS * sizes.equations_bytes
        columns = COPIES_OF_COLUMNS * sizes.columns_bytes
        needed += 2 * (equations + columns)  # on two threads
        needed += sizes.kept_bytes
    # The terms below are the least that these counts need, and the largest names the remedy.
    n, p, c = sizes.n, sizes.p, sizes.covariates
    parts = {
        "fewer rows or folds, or one setting with a small `dimension`": needed,
        "fewer columns, as by pruning variants": _BYTES_PER_COLUMN * p,
        "fewer traits in each fit": _FLOAT
        * sizes.traits
        * (sizes.responses * sizes.dense_columns + 4 * n),
        "covariates with fewer levels": _FLOAT * sizes.folds * c * (2 * n + 2 * c),
    }
    require_memory(
        sum(parts.values()),
        f"The default sweep of n = {n:,} rows, {p:,} columns, {c:,} covariates, {sizes.folds - 1} "
        f"folds and {sizes.traits * sizes.responses:,} response(s) needs",
        max(parts, key=parts.__getitem__),
    )


def require_room_on_device(sizes: SweepSizes, iterates: bool, free: int | None) -> None:
    """The same for a device, which must hold these whole, however small its batches are."""
    # The Gram matrices are let go before the listed columns are read.
    listed = sizes.listed_bytes + sizes.kernel_bytes
    if iterates:
        listed += sizes.narrowed_bytes
    needed = max(2 * sizes.gram_bytes, listed)
    if not iterates:
        needed += COPIES_OF_EQUATIONS * sizes.equations_bytes
        needed += _DEVICE_COPIES_OF_COLUMNS * sizes.columns_bytes + sizes.kept_bytes
    remedies = ["fewer rows"]
    if sizes.anchors:
        remedies.append("nonlinear=False")
    if sizes.value_bytes == _FLOAT:
        remedies.append("an X in float32")
    require_device_memory(needed, free, f"The default sweep of n = {sizes.n:,} rows", remedies)


def written_bytes(order: int, n: int) -> int:
    """The most that factorising one fold's equations holds."""
    return _FLOAT * order * (COPIES_OF_EQUATIONS * order + COPIES_OF_COLUMNS * n)


def room_for_calls() -> int:
    """A big job reads its calls a hundred times, so it may hold more of them than its budget."""
    return int(_CALLS_SHARE * usable_memory())


def folds_written_at_once(nbytes: float, device_memory: int | None) -> int:
    """How many folds of an iterating job may be factorised together, if each needs this much."""
    return int(_FACTORISING_SHARE * (device_memory or usable_memory()) / nbytes)


def small_traits_at_once(sizes: SweepSizes, budget: int) -> int:
    """How many traits' listed columns and equations one thread may hold. It is at least 1."""
    equations = COPIES_OF_EQUATIONS * sizes.equations_bytes + sizes.kept_bytes
    trait_bytes = sizes.listed_bytes + equations + sizes.fitted_bytes + sizes.kernel_bytes
    return max(1, budget // (_SMALL_TRAIT_PARTS * trait_bytes))


def traits_at_once(sizes: SweepSizes, source: Source, budget: int) -> int:
    """How many traits can share the passes over X."""
    # A tile is a third of the budget, and each puts forward its own candidates for every list.
    tiles = 1 + 3 * _FLOAT * sizes.n * sizes.p // budget
    # A column and its utility, before and after the tiles' are joined.
    candidates = 4 * _FLOAT * min(sizes.p, sizes.shortlist * tiles)
    # A column, its position and its utility; and its products with the probes, with their squares.
    listed = (3 + 2 * sizes.responses) * _FLOAT * sizes.shortlist
    shortlists = _LISTS * sizes.folds * (candidates + listed)
    coefficients = 2 * _DENSE_KINDS * _FLOAT * sizes.responses * sizes.p  # in pieces, and joined
    if not sizes.has_gram:  # every fold's are held while they are solved for
        coefficients += 3 * _FLOAT * sizes.folds * sizes.responses * sizes.dense_columns
    trait_bytes = 2 * sizes.fitted_bytes + shortlists + coefficients
    if sizes.traits_differ_in_rows:
        own_gram = 2 * sizes.gram_bytes  # a tile's, and the sum
        own_units = 3 * _FLOAT * sizes.p  # with the damping
        trait_bytes += own_gram + own_units

    # To take as much memory again as X has is cheaper than to read X again.
    room = max(budget // 2, source.nbytes) if source.in_memory else budget
    return room // trait_bytes


def screened_columns_at_once(vectors: int) -> int:
    return _SCREENED_BYTES // (_FLOAT * vectors)
