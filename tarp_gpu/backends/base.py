"""What the method asks of a backend. `cpu/` is the plain reference for every primitive.

Letters for shapes: n rows, p columns, K kept columns, F folds, T responses, B replicates in a
batch, M the largest dimension m in it, C cells of a grid, and G groups of GROUP replicates.

A fold is a weight for each row, 0 where it does not train. The fit on all rows is a fold too, and
each trait has its own. Every primitive serves all folds in one call.

Which columns a replicate keeps is stored in `bits`, a uint32 array with a column for each kept
column of X. A replicate's slot says where to look: bit slot % GROUP of row slot // GROUP.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from tarp_gpu.backends.stream import GROUP
from tarp_gpu.sources.base import Array, Source
from tarp_gpu.sources.packed import Packed

Item = TypeVar("Item")
Result = TypeVar("Result")

CONSTANT = -1.0  # the utility of a column that does not vary
# If the covariates leave at most this share of a column's variance, the rest is rounding error.
EXPLAINED = 1e-10
MOST_PENALTIES = 16  # that `Backend.ridge` takes at once
BLOCK = 32  # neighbouring columns that `Backend.walk` takes in order


class NotPositiveError(np.linalg.LinAlgError):
    """A matrix that had to be factorised is not positive definite."""

    def __str__(self) -> str:
        return (
            "The Cholesky factorisation failed: the prior is too wide to regularise these "
            "collinear projections. Use a smaller prior_scale or dimension."
        )


@dataclass(frozen=True)
class Options:
    """How to compute. Each Dask worker builds its own backend from these."""

    backend: str = "auto"
    precision: str = "auto"
    n_jobs: int | None = None
    host_budget: int = 1 << 30  # bytes


@dataclass(frozen=True, eq=False)
class ScanRequest:
    """The partial correlations that one pass over X measures. The arrays are on the host.

    For a column x and fold f, with w = weights[f] and d = x - its weighted mean (0 at a gap):

        t = mixing[f] @ variables[uses[f]] @ (w d)
        correlation^2 = sum(t[covariates:]^2) / (w @ d^2 - sum(t[:covariates]^2))

    It is CONSTANT where x is constant on the fold, and 0 where the divisor is at most
    EXPLAINED x (w @ d^2).
    """

    row_weights: np.ndarray  # (n,)
    counts: np.ndarray  # (F, n): how often each row is in the fold, times the fold's own scale
    variables: np.ndarray  # (Q, n): the covariates, then the responses of every trait
    uses: np.ndarray  # (F, U) rows of `variables`: the covariates, then the fold's responses
    mixing: np.ndarray  # (F, U, U): makes those orthonormal on the fold, in that order
    covariates: int  # how many of each fold's U variables are covariates
    deltas: np.ndarray  # (F,): the smallest delta that will screen by correlation
    keys: np.ndarray  # the screening keys; empty if no draw will use the scan's candidates

    @cached_property
    def weights(self) -> np.ndarray:
        """(F, n): the weight of each row in each fold."""
        return self.counts * self.row_weights


@dataclass(frozen=True, eq=False)
class Screens:
    """S sets of inclusion draws, as arrays on the host.

    A replicate keeps a column with probability q = min(1, utility / peak)^power, or 0 if the
    utility is CONSTANT. The screens fill the rows of `bits` in turn, each with one row for every
    GROUP of its replicates.
    """

    rows: np.ndarray  # (S,): the row of the utilities that each screen reads
    peaks: np.ndarray  # (S,), positive
    powers: np.ndarray  # (S,); 0^0 is 1
    counts: np.ndarray  # (S,): how many replicates each screen draws
    keys: np.ndarray  # one for each group of the largest count; all screens use the same


@dataclass(frozen=True, eq=False)
class Replicates:
    """Replicates of any folds, as (B,) arrays on the host."""

    folds: np.ndarray
    slots: np.ndarray  # it keeps the columns where bit slot % 32 of bits[slot // 32] is set
    sizes: np.ndarray  # at least the number of those columns
    dims: np.ndarray  # rows of R
    keys: np.ndarray  # of the stream that gives R
    thresholds: np.ndarray  # see stream.signs
    gains: np.ndarray  # the size of R's non-zero entries

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, which: Any) -> Replicates:
        return Replicates(
            folds=self.folds[which],
            slots=self.slots[which],
            sizes=self.sizes[which],
            dims=self.dims[which],
            keys=self.keys[which],
            thresholds=self.thresholds[which],
            gains=self.gains[which],
        )

    @property
    def order(self) -> int:
        """M, the largest dimension in the batch."""
        return int(self.dims.max())


@dataclass(frozen=True, eq=False)
class Tile:
    """Columns of X as they are. A fold sees (values - mean) * inverse_sd, and 0 at a gap."""

    values: Array  # (K, n), C-contiguous, in any real dtype that holds the source's values
    gaps: bool  # whether any value may be missing
    columns: np.ndarray  # (K,) on the host: their indices in X
    mean: Array  # (F, K)
    inverse_sd: Array  # (F, K): 0 for a constant column
    packed: int = 0  # n, if the values are the codes of a `Packed`. Only the sweep reads those

    @property
    def n(self) -> int:
        return self.packed or self.values.shape[1]

    @classmethod
    def of_standard(cls, xp: Any, values: Array) -> Tile:
        """Values (K, n) that are to be used as they are."""
        width = len(values)
        return cls(values, False, np.arange(width), xp.zeros((1, width)), xp.ones((1, width)))

    def __getitem__(self, which: slice | np.ndarray) -> Tile:
        return Tile(
            values=self.values[which],
            gaps=self.gaps,
            columns=self.columns[which],
            mean=self.mean[:, which],
            inverse_sd=self.inverse_sd[:, which],
            packed=self.packed,
        )

    def positions_of(self, columns: np.ndarray) -> np.ndarray:
        """Where these columns of X are, if the tile's are in increasing order."""
        if self.columns[-1] == len(self.columns) - 1:  # it has all from the first on
            return columns
        return np.searchsorted(self.columns, columns)

    def of_fold(self, fold: int) -> Tile:
        """With this fold's units alone."""
        if len(self.mean) == 1:
            return self
        alone = slice(fold, fold + 1)
        return replace(self, mean=self.mean[alone], inverse_sd=self.inverse_sd[alone])


class Lists(NamedTuple):
    """B lists of k columns of a tile, in its first fold's units, with a variance for each column.

    Z (k, n) stands for one list's columns, and V for the diagonal matrix of its variances.
    """

    tile: Tile
    # (B, k) in the tile, on the host or the backend. Or (1, k) if only their variances differ.
    positions: Array
    variances: Array  # (B, k), not negative


class RoundTrip(NamedTuple):
    """What `Backend.round_trip` makes of each list's J vectors u."""

    coef: Array  # (B, J, k): V Z u
    fitted: Array  # (B, J, n): Z' V Z u


class Ranked(NamedTuple):
    """The k largest values of each of B lists, in the order in which they stood."""

    labels: Array  # (B, k)
    values: Array  # (B, k)
    threshold: Array  # (B, 1): the largest value that was left out, or 0


class Reweighted(NamedTuple):
    positions: Array  # (B, k), or the very ones that were given if none was left out
    variances: Array  # (B, k): each list's sum to 1, or are all 0


class Projector(NamedTuple):
    """For each of B folds, a map A from n rows to the r that any of them trains on.

    It multiplies by the roots of the rows' weights, and then takes U'U of the result away.
    """

    n: int
    rows: Array | None  # (r,), or None if that is all n
    roots: Array  # (B, 1, r)
    basis: Array  # (B, q, r): U, whose rows are orthogonal

    def training_rows(self, values: Array) -> Array:
        """From n rows to r, along the last axis."""
        return values if self.rows is None else values.take(self.rows, axis=-1)


class Equations(NamedTuple):
    """B systems (S M S + penalty I) u = S b, whose answer is S u, for a diagonal S."""

    matrices: Array  # (B, m, m): M, symmetric and with no negative eigenvalue. With S, B may be 1
    sides: Array  # (B, T, m): b
    scales: Array | None = None  # (B, m): the diagonal of S, or None for ones


class Penalties(NamedTuple):
    values: np.ndarray  # (C,), on the host: at most MOST_PENALTIES
    floors: Array  # (B,): the least that each system gets


class EffectsPrior(NamedTuple):
    """Each effect is on one of k columns, or on none. Its size is normal."""

    odds: Array  # (B, k): of each column, against none
    variance: float  # over the noise's
    effects: int
    rounds: int  # in each, every effect is refitted to what the others leave


class Effects(NamedTuple):
    coef: Array  # (B, T, k): the posterior mean
    inclusion: Array  # (B, k): the chance that any effect is on the column


class MixturePrior(NamedTuple):
    """For each of V vectors of coefficients, M normal laws.

    If b is a column's product with the residual of the others, a law's chance is in proportion to
    exp(log_odds + gain b^2), and the coefficient's mean under it is shrinkage x b.
    """

    log_odds: Array  # (V, M)
    gains: Array  # (V, M)
    shrinkage: Array  # (V, M)
    sizes: Array  # (V,): a column's product with itself


class Walk(NamedTuple):
    steps: Array  # (V, k): to the posterior means
    chances: Array  # (V, M): of each law, summed over the columns
    curvature: Array  # (V,): the sum over the blocks of size x step' correlations step


class Lanczos(NamedTuple):
    """The latest of the orthonormal vectors in which B matrices M are tridiagonal.

    Each matrix has T sequences of them.
    """

    vector: Array  # (B, T, r): of length 1, or all 0
    previous: Array  # (B, T, r)
    coupling: Array  # (B, T, 1): vector' M previous
    diagonal: Array  # (B, T, 1): previous' M previous


class Iterates(NamedTuple):
    """Conjugate gradients on (M + penalty I) u = side, for C penalties."""

    penalties: Array  # (C, B, 1, 1)
    tolerances: Array  # (C, B, T, 1)
    solutions: Array  # (C, B, T, r)
    directions: Array  # (C, B, T, r)
    # (C, B, T, 1): a residual is this multiple of the latest Lanczos vector. Once within its
    # tolerance it is set to 0, which stops that solution.
    residuals: Array
    pivots: Array  # (C, B, T, 1): the last of the shifted tridiagonal's LU factors


class SketchPlan(NamedTuple):
    """B ways to add up k columns of a tile in m buckets. The arrays are on the host."""

    positions: np.ndarray  # (B, k) in the tile: those of the first bucket, then the second's...
    scales: np.ndarray  # (B, k): what each is multiplied by
    starts: np.ndarray  # (B, m + 1): where each bucket's columns start, and then k

    @classmethod
    def of(
        cls, positions: np.ndarray, scales: np.ndarray, buckets: np.ndarray, size: int
    ) -> SketchPlan:
        """From arrays (B, k) in any order."""
        order = np.argsort(buckets, axis=1, kind="stable")
        counts = [np.bincount(of_list + 1, minlength=size + 1) for of_list in buckets]
        return cls(
            positions=np.take_along_axis(positions, order, axis=1).astype(np.int64),
            scales=np.take_along_axis(scales, order, axis=1),
            starts=np.cumsum(counts, axis=1, dtype=np.int64),
        )

    @property
    def size(self) -> int:
        """m."""
        return self.starts.shape[1] - 1


class Scanned(NamedTuple):
    """What `Backend.scan` measures."""

    correlation: Array  # (F, p)
    peaks: np.ndarray  # (F,): each fold's largest, or NaN if a value or its square is not finite
    candidates: Array  # (F, G, p): bits that are a superset of the final draws. G may be 0


class Drawn(NamedTuple):
    """The columns that `Backend.draw` gives each replicate."""

    columns: np.ndarray  # (K,), increasing: the columns of X that any replicate keeps
    bits: Array  # (rows, K) uint32: which replicates keep each of those
    sizes: np.ndarray  # (rows x GROUP,): how many columns each slot keeps


class Gathered(NamedTuple):
    """The arrays of a `Tile`, from `Backend.gather`."""

    values: Array  # (K, n)
    mean: Array  # (F, K)
    inverse_sd: Array  # (F, K): 0 for a constant column


class Regression(NamedTuple):
    """A batch of ridge regressions, in the letters of `Backend.regress`."""

    factor: Array  # (B, M, M): the lower triangular L with L L' = D W D' + diag(precision)
    whitened: Array  # (B, M): w = L^-1 D W y
    rate: Array  # (B, C): the prior's rate + max(y'W y - |w[:cut]|^2, 0) / 2


class Forecast(NamedTuple):
    """What a `Regression` says of h samples, where v = L^-1 D at each of them."""

    locations: Array  # (B, C, h): w[:cut] @ v[:cut]
    leverages: Array  # (B, C, h): |v[:cut]|^2


class Limits(NamedTuple):
    """A value of column j is a stray unless it is within radius[j] of centre[j]. NaN is one."""

    centre: Array  # (k,)
    radius: Array  # (k,), finite


class BlockProduct(NamedTuple):
    """What `Backend.multiply` gives."""

    values: Array  # (T, n)
    strays: Array  # (n,) in float64: positive for each row that has any


class Backend(Protocol):
    """Batched primitives. An `np.ndarray` is on the host, and an `Array` is the backend's own.

    Host arrays are never changed once passed, so a device may remember their copies by identity.
    """

    name: str
    options: Options
    xp: Any  # the array module
    dtype: np.dtype  # of the projection products
    budget: int  # bytes of working memory
    device_memory: int | None  # the free bytes of a device, or None for the host
    launch_flops: float  # what a device could factorise while one launch is made. 0 for the host

    def run(self, work: Callable[[], Result]) -> Result:
        """Do one whole job. It may be started again with a smaller budget."""

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results in order, perhaps computed concurrently. Inside a task, it is a plain loop."""

    def spans(self, count: int, nbytes: int) -> list[slice]:
        """Split `count` items of `nbytes` each into pieces of a good size for `map`."""

    def batch_size(self, count: int, nbytes: int) -> int:
        """How many of `count` replicates to solve together when each has a design of `nbytes`."""

    def asarray(self, array: Array) -> Array:
        """The array in the backend's own memory."""

    def send(self, *arrays: np.ndarray) -> list[Array]:
        """The same for arrays that will not be changed on either side. They share one transfer."""

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Host copies, for one wait. Raises for any factorisation that has failed so far."""

    def resident(self, source: Source, room_for_calls: int = 0) -> Source:
        """The source to read for the rest of a job: a copy, if that is quicker and it fits.

        Given bytes of the host's memory for that, any X of calls is packed, even from an array.
        """

    def hold_packed(self, source: Source) -> Packed | None:
        """A copy in the backend's memory, or None if a value is not 0, 1, 2 or a gap."""

    def call_dots(self, codes: Array, positions: Array, vectors: Array, counted: int) -> Array:
        """(B, J, k) int64: int32 vectors (B, J, n) times the calls at positions (B, k), exactly.

        No entry may pass 2^30 in size. `calls.py` says what may be `counted`.
        """

    def call_sums(self, codes: Array, n: int, positions: Array, coef: Array, counted: int) -> Array:
        """(B, J, n) int64: likewise, the sums of those columns times coef (B, J, k)."""

    def read(self, source: Source, span: slice) -> Array:
        """(n, k) columns in their own dtype."""

    def multiply(self, block: Array, coef: Array, limits: Limits) -> BlockProduct:
        """coef (T, k) times a block (n, k) as `read` gives it, in float64."""

    def scan(
        self, source: Source, first: int, request: ScanRequest, tick: Callable[[int], object]
    ) -> Scanned:
        """One pass over a source whose column 0 is column `first` of X.

        `tick` is called after each block with the number of columns in it.
        """

    def draw(
        self, utilities: Array, first: int, screens: Screens, candidates: Array | None
    ) -> Drawn:
        """Every replicate's columns, from utilities whose column 0 is column `first` of X.

        A scan's `candidates` may spare some work, and never change the answer.
        """

    def gather(self, source: Source, weights: np.ndarray) -> Gathered:
        """Copy a source's columns, and measure them on folds with these weights (F, n). F may be 0.

        The sd has the divisor sum(weights) - 1, and counts a gap as the mean.
        """

    def standardise(self, tile: Tile, fold: int) -> Array:
        """(K, n) in float64: the tile as this fold sees it."""

    def project(self, tile: Tile, bits: Array, batches: Sequence[Replicates]) -> list[Array]:
        """Z' = R X_gamma' as (B, M, n) float64 for each batch, with zeros past each m."""

    def back_project(
        self,
        columns: np.ndarray,
        bits: Array,
        batches: Sequence[Replicates],
        thetas: Sequence[Array],
        folds: int,
    ) -> Array:
        """(folds, T, K): each fold's sum of R' theta, for thetas of (B, T, M)."""

    def gram(
        self, left: Tile, right: Tile, bits: Array, batches: Sequence[Replicates]
    ) -> list[Array]:
        """(B, n_left, n_right) float64 products over each replicate's columns, for each batch."""

    def list_columns(self, tile: Tile, positions: Array) -> Array:
        """(B, k, n) float64: the columns at positions (B, k), in the tile's first fold's units."""

    def list_gram(
        self,
        lists: Lists,
        rows: np.ndarray,
        is_rough: bool = False,
        wanted: np.ndarray | None = None,
    ) -> Array:
        """(B, r, r) float64: each list's Z' V Z, between r rows of X in increasing order.

        If it `is_rough`, the products may be formed in the backend's `dtype`. Those of a row
        that is not `wanted` (B, r) by its list may be given as 0.
        """

    def square(self, values: Array, sizes: np.ndarray | None = None) -> Array:
        """(B, k, k): values (B, k, r) times their transpose. Past `sizes` (B,), a row is all 0."""

    def dots(self, tile: Tile, positions: np.ndarray, vectors: Array) -> Array:
        """(B, J, k) float64: vectors (B, J, n) times the `list_columns` at positions (B, k)."""

    def sums(self, tile: Tile, positions: np.ndarray, coef: Array) -> Array:
        """(B, J, n) float64: the sums of those columns times coef (B, J, k)."""

    def largest(self, values: Array, labels: Array, count: int) -> Ranked:
        """Of values (B, K), none negative. Their int64 labels (B or 1, K) may be on the host.

        Which of the values that tie at the cut are kept is the backend's choice.
        """

    def reweight(self, coef: Array, positions: Array, power: float, count: int) -> Reweighted:
        """The `count` columns of largest size, with their size less the largest that is left out.

        A column's size is the length of its coef (B, T, K) over the responses, to the power.
        """

    def residuals(self, a: Projector, values: Array) -> Array:
        """(B, J, r): A times values (B or 1, J, n)."""

    def row_coefficients(self, a: Projector, solutions: Array) -> Array:
        """(B, J, n): A' times solutions (B, J, r)."""

    def residual_grams(self, a: Projector, grams: Array) -> Array:
        """(B, r, r): A G A', for grams (B or 1, r, r) between the r rows. It may change those."""

    def normal_equations(
        self, a: Projector, features: Array, y: Array, sizes: np.ndarray | None = None
    ) -> Equations:
        """For y (B, T, r) on A times features (B or 1, k, n). Past `sizes` (B,), those are 0."""

    def ridge(self, equations: Equations, penalties: Penalties) -> Array:
        """(B, C T, m): the answers for each penalty. It fails as `cholesky` does."""

    def single_effects(self, equations: Equations, noise: Array, prior: EffectsPrior) -> Effects:
        """From at most 256 `normal_equations` each, and the variances (B,) of the noise.

        The responses share their effects' columns. `tests/method/specification.md` has the steps.
        """

    def walk(self, sides: Array, coef: Array, correlations: Array, prior: MixturePrior) -> Walk:
        """Moves each of the coef (V, k) in turn, from its column's product with the residual.

        A move changes only the sides (V, k) in its own block, by the float32 correlations
        (blocks, BLOCK, BLOCK). The last block may be short.
        """

    def lanczos(self, last: Lanczos, product: Array, earlier: Array, kept: int) -> Lanczos:
        """The next vectors, from the product (B, T, r) of M and the last.

        If `kept` is not 0, the last are written to earlier[:, :, kept - 1], of (B, T, S, r). The
        next are then made orthogonal to all of earlier[:, :, :kept].
        """

    def iterate(self, iterates: Iterates, last: Lanczos, latest: Lanczos) -> Iterates:
        """One step of the direct Lanczos method. The solutions and directions change in place."""

    def round_trip(self, lists: Lists, vectors: Array) -> RoundTrip:
        """From vectors (B, J, n) over the rows to each list's columns and back, in float64."""

    def fourth_moments(self, tile: Tile, weights: np.ndarray) -> Array:
        """(K,): each column's sum of weights (n,) x z^4, with z in the first fold's units."""

    def sketch(self, tile: Tile, plan: SketchPlan) -> Array:
        """(B, m, n) float64: each bucket's sum of scale x column, in the first fold's units."""

    def regress(
        self,
        design: Array,
        batch: Replicates,
        weights: np.ndarray,
        y: np.ndarray,
        precision: np.ndarray,
        cuts: np.ndarray,
        rate: float,
    ) -> Regression:
        """Ridge regressions of y (F, n), with `weights` (F, n), on designs D (B, at least M, n).

        Cell c uses the first cuts[b, c] rows of a design, and M = len(precision) = cuts.max().
        Past its largest cut, a design counts as 0. W is the diagonal matrix of a fold's weights.
        """

    def forecast(
        self,
        factor: Array,
        whitened: Array,
        cuts: np.ndarray,
        design: Array,
        rows: np.ndarray | None,
    ) -> Forecast:
        """Apply a `Regression` to designs D (B, at least M, n).

        `rows` (B, h) picks each replicate's samples, and None picks all n.
        """

    def cholesky(self, matrices: Array) -> Array:
        """Lower factors of a stack. A failure raises `NotPositiveError`, here or at `download`."""

    def solve_triangular(self, factors: Array, sides: Array, transpose: bool = False) -> Array:
        """L^-1 b, or L'^-1 b, for factors (B, M, M) and sides (B, M, k)."""

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Increasing eigenvalues (B, n) and eigenvectors, as columns, of a stack."""


def unpack(xp: Any, bits: Array, slots: np.ndarray) -> Array:
    """(B, K) booleans: which columns each of these slots keeps."""
    masks = xp.asarray((1 << (slots % GROUP)).astype(np.uint32))
    rows = xp.asarray(slots // GROUP)
    return (bits[rows] & masks[:, None]) != 0


def used_rows(cuts: np.ndarray, order: int) -> np.ndarray:
    """(B, C, M) ones and zeros: the rows of the design that each cell uses."""
    return (np.arange(order) < cuts[:, :, None]).astype(np.float64)
