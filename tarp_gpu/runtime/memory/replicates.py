"""The memory of the paper's replicates, array by array."""

from __future__ import annotations

from dataclasses import dataclass

from tarp_gpu.runtime.limits import require_device_memory, require_memory

_FLOAT = 8  # bytes
_BOOKKEEPING = 400  # bytes for each replicate, beside the arrays that are counted by name
KEPT_COLUMNS_PER_ROW = 10  # assumed, since the columns are not known until X has been read

# Up to this many replicates and past this m, a refusal blames the dimension alone.
_USUAL_REPLICATES = 1000
_USUAL_DIMENSION = 500


@dataclass(frozen=True)
class FitSizes:
    n: int
    p: int
    traits: int
    responses: int
    replicates: int
    settings: int
    screens: int  # distinct ones among the settings
    held_out_rows: int  # of one trait, summed over its folds
    total_weight: float  # of the heaviest trait's rows
    # These two are of the setting with the largest factors.
    largest_m: int
    mean_square_m: float
    has_bases: bool  # whether any setting is "pcr"

    @property
    def factor_bytes(self) -> float:
        """Of one trait's Cholesky factors."""
        for_every_response = self.responses * self.mean_square_m
        # With many classes, the design replaces all factors but the first. It is counted 8 times.
        first_and_design = self.mean_square_m + 8 * self.largest_m * self.n
        return _FLOAT * self.replicates * min(for_every_response, first_and_design)


def may_keep_factors(sizes: FitSizes, budget: int) -> bool:
    """Whether the models may keep their Cholesky factors.

    Those of many traits would dwarf X, from which they can be computed again.
    """
    return sizes.traits == 1 or sizes.traits * sizes.factor_bytes <= budget // 2


def require_room(sizes: FitSizes, keeps_factors: bool, device_memory: int | None) -> None:
    """Refuse a fit that cannot hold its models, and solve one replicate beside them."""
    m = sizes.largest_m
    design = _FLOAT * sizes.responses * m * sizes.n
    hessian = _FLOAT * sizes.responses * m * m
    one_solve = 3 * (design + hessian)  # with their working copies
    models = sizes.traits * _trait_bytes(sizes, keeps_factors)
    require_memory(models + one_solve, _reason(sizes), _remedy(sizes))
    job = f"One replicate of m = {m:,} dimensions on n = {sizes.n:,} rows"
    require_device_memory(design + hessian, device_memory, job, ["a smaller dimension"])


def _trait_bytes(sizes: FitSizes, keeps_factors: bool) -> float:
    m = sizes.largest_m
    factors = sizes.factor_bytes if keeps_factors else 0
    bases = _FLOAT * sizes.replicates * m * sizes.n if sizes.has_bases else 0
    # A replicate's theta, and one more vector of that length.
    thetas = 2 * _FLOAT * sizes.replicates * sizes.responses * m
    bookkeeping = _BOOKKEEPING * sizes.replicates

    kept_columns = min(sizes.p, KEPT_COLUMNS_PER_ROW * sizes.n)
    inclusion_bits = sizes.screens * sizes.replicates * kept_columns / 8
    # A location for each response, a second moment and an sd.
    held_out_moments = _FLOAT * (sizes.responses + 2) * sizes.settings * sizes.held_out_rows
    coefficients = _FLOAT * sizes.responses * sizes.p
    probabilities = _FLOAT * sizes.p

    of_replicates = factors + bases + thetas + bookkeeping + inclusion_bits
    return of_replicates + held_out_moments + coefficients + probabilities


def _reason(sizes: FitSizes) -> str:
    job = (
        f"{sizes.replicates:,} replicates of up to m = {sizes.largest_m:,} dimensions "
        f"on n = {sizes.n:,} rows"
    )
    if sizes.traits > 1:
        job += f", {sizes.traits:,} traits"
    if sizes.responses > 1:
        job += f", {sizes.responses:,} classes"
    if sizes.settings > 1:
        job += f", {sizes.settings:,} cells"
    return f"{job} need"


def _remedy(sizes: FitSizes) -> str:
    if sizes.replicates <= _USUAL_REPLICATES and sizes.largest_m > _USUAL_DIMENSION:
        remedy = "a smaller `dimension`, such as dimension=(50, 500)"
    else:
        remedy = "a smaller n_replicates or dimension"
    if sizes.total_weight > 2 * sizes.n:  # the default m grows with the total weight
        remedy += ", or divide the weights, which count as copies of a row, by their mean"
    return remedy


def require_room_for_joint_screening(n: int) -> None:
    square = _FLOAT * n * n
    gram = 2 * square  # a block's, and the sum
    penalised = 2 * square  # the penalty, and the Gram matrix with it
    factor = square
    require_memory(
        gram + penalised + factor,
        f"This screening needs {n} x {n} matrices",
        'screening="correlation"',
    )


def require_room_for_row_components(n: int) -> None:
    """For one replicate's principal components, from the products between its rows."""
    square = _FLOAT * n * n
    gram = 2 * square  # as it is, and weighted
    eigenvectors = 3 * square  # with the solver's workspace
    require_memory(
        gram + eigenvectors, f'"pcr" needs {n} x {n} matrices', 'projection="rp" or a larger delta'
    )


def require_room_for_draws(traits: int, n: int, count: int) -> None:
    draws = _FLOAT * traits * n * count
    require_memory(
        draws,
        f"{count:,} draws for {traits * n:,} responses need",
        "a smaller n_samples, or fewer rows at a time",
    )


def wave_parts(traits: int, columns_fit: bool) -> int:
    """Into how many parts the budget is cut. The features of a wave of replicates fill one."""
    # Many traits' models need room too, and more waves are cheap once X has been read.
    return 8 if columns_fit and traits > 1 else 3


def new_rows_at_once(budget: int, batch_features: int) -> int:
    """The new rows for which the features of one batch, this many a row, take an eighth."""
    row_bytes = _FLOAT * batch_features
    return budget // (8 * row_bytes)


def batches_at_once(budget: int, batch_features: int, rows: int) -> int:
    """The batches whose features for these rows, this many a row and batch, take a third."""
    batch_bytes = _FLOAT * batch_features * rows
    return budget // (3 * batch_bytes)
