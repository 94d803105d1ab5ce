"""The first pass over X, which does not look at y: its units, damping and Gram matrices.

X is standardised once, on all the rows of a fit. So one Gram matrix serves every fold, and every
fit that has the same rows.

With very many columns, this pass reads only a draw of them, and the next one measures the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import calls, stream
from tarp_gpu.backends.base import Backend, Lists, Tile
from tarp_gpu.method import constants
from tarp_gpu.method.problem import no_variation
from tarp_gpu.method.sweep.batch import Batch
from tarp_gpu.method.sweep.sketches import sketch_of
from tarp_gpu.method.sweep.solvers.choosing import should_iterate
from tarp_gpu.method.sweep.solvers.designs import Design, as_shares, on_lists
from tarp_gpu.runtime.finite import raise_not_finite
from tarp_gpu.runtime.shards import Results
from tarp_gpu.runtime.tiles import Columns, narrowed
from tarp_gpu.runtime.transfer import to_host
from tarp_gpu.sources.base import Array, Source
from tarp_gpu.sources.packed import is_packed

_LARGEST_MEAN = 1e150  # past this, a column's squares overflow
_TINY = np.finfo(np.float64).tiny  # for an X that has no varying column, until that is reported


class Survey(NamedTuple):
    """X under one set of weighted rows. The dense kinds use K of its columns."""

    x: Columns  # with the units of every set. After `screen`, it may have only the listed columns
    row_set: int  # which of those units are this one's
    dense: Columns  # the K
    damping: np.ndarray  # (K,): see `damping_of`
    grams: Sequence[
        Array
    ]  # (n, n): the mean of their products, plain and damped. Or there are none
    sketch: Array  # (1, m, n): of those columns, damped, for `nonlinear=True`
    # (p,), once `screen` has measured every column:
    mean: Array = None
    inverse_sd: Array = None  # 0 for a constant column


class DenseColumns(NamedTuple):
    """What the dense kinds start from."""

    survey: Survey
    plain: Design  # with equal prior variances
    damped: Design | None  # unless damping would change too little to be worth fitting


def take_surveys(batches: Sequence[Batch]) -> list[Survey]:
    """For each batch. Those with the same rows get the same one."""
    backend, problem = batches[0].backend, batches[0].problem
    source = problem.source
    n, p = source.shape
    row_sets: dict[bytes, int] = {}
    of_batches = [row_sets.setdefault(batch.weights.tobytes(), len(row_sets)) for batch in batches]
    weights = np.array([np.frombuffer(row) for row in row_sets])
    sketch_size = min(p, constants.SKETCH_SIZE) if batches[0].options.nonlinear else 0
    packed = stays_packed(source)
    # Products with packed calls are quicker than those with their Gram matrix.
    is_gram_wanted = has_gram(n, p) and not (packed and any(map(_iterates, batches)))
    task = partial(_survey_tile, weights, is_gram_wanted, sketch_size, problem.seed)

    x = Columns(backend, source, np.arange(p), weights=weights, packed=packed)
    drawn = _draw_columns(n, p, problem.seed)
    tries = []
    if len(drawn) < p:
        tries.append(Columns(backend, source.subset(drawn), drawn, weights=weights, packed=packed))
    with batches[0].step("gram", sum(map(len, batches))) as first:
        for dense in [*tries, x]:
            with np.errstate(invalid="ignore", over="ignore"):
                sums, dampings = dense.reduce(task, meter=first.meter)
            means, dampings = to_host(backend, (dense.mean, dampings))
            require_finite(x, means)
            varying = np.count_nonzero(dampings, axis=1)
            if varying.min() >= constants.LEAST_VARYING_SHARE * len(dense.indices):
                break
    for some in tries:
        some.release()
    for batch, row_set in zip(batches, of_batches, strict=True):
        if not varying[row_set]:
            raise no_variation(problem, batch.fits[0])

    surveys = []
    for row_set, damping in enumerate(dampings):
        gram, excess, sketch = sums[3 * row_set : 3 * row_set + 3]
        total = max(damping.sum(), _TINY)
        grams = [gram] if gram.size else []
        if grams and _is_spiky(damping):
            excess -= gram
            excess /= -total
            grams.append(excess)
        gram /= int(varying[row_set])
        surveys.append(Survey(x, row_set, dense, damping, grams, sketch / total**0.5))
    return [surveys[row_set] for row_set in of_batches]


def require_finite(x: Columns, means: np.ndarray) -> None:
    if not max(-means.min(), means.max()) < _LARGEST_MEAN:  # NaN fails this too
        raise_not_finite(x.backend, x.source)


def dense_columns(batch: Batch, survey: Survey) -> DenseColumns:
    """In the form that suits X's shape. All the fits share their equations' matrices."""
    backend = batch.backend
    n, p = survey.x.source.shape
    iterates = _iterates(batch)
    variances = [np.sign(survey.damping), survey.damping][: 1 + _is_spiky(survey.damping)]
    if survey.grams:
        designs = [Design(iterates, grams=gram[None, None]) for gram in survey.grams]
    elif p < n:
        tile = survey.x.read(survey.row_set, survey.x.indices)
        if iterates:
            tile = narrowed(backend, tile, tile.columns)
        listed = on_lists(iterates, tile, tile.columns[None, None])
        shape = (1, len(batch.folds), p)
        designs = [listed.with_variances(backend, np.broadcast_to(v, shape)) for v in variances]
    else:  # there is no Gram matrix, so each product reads X
        designs = [
            Design(
                iterates, survey.dense, variances=as_shares(v)[None, None], row_set=survey.row_set
            )
            for v in variances
        ]
    return DenseColumns(survey, designs[0].kept(), designs[1] if len(designs) > 1 else None)


def _iterates(batch: Batch) -> bool:
    order = min(batch.problem.source.shape)
    return should_iterate(batch.backend, batch.measured_rows, order, len(batch) * batch.y.shape[2])


def stays_packed(source: Source) -> bool:
    """Whether it is multiplied as integers."""
    return is_packed(source) and source.shape[0] >= constants.FEWEST_PACKED_ROWS


def has_gram(n: int, p: int) -> bool:
    """Whether X's products between rows are formed: if they are smaller than X, and not huge."""
    return n <= min(p, constants.LARGEST_GRAM)


def drawn_count(n: int, p: int) -> int:
    """About how many columns the dense kinds use."""
    wanted = max(constants.DRAWN_COLUMNS_PER_ROW * n, constants.FEWEST_DRAWN_COLUMNS)
    return wanted if p > constants.LEAST_SAVING_OF_A_DRAW * wanted else p


def _draw_columns(n: int, p: int, seed: int) -> np.ndarray:
    """Those columns, in increasing order. Each run of neighbours is kept with the same chance."""
    if drawn_count(n, p) == p:
        return np.arange(p)
    run = constants.DRAWN_RUN
    uniforms = stream.uniform(stream.keys(seed, stream.Purpose.DENSE, -(-p // run)))
    kept_runs = np.flatnonzero(uniforms < drawn_count(n, p) / p)
    columns = (run * kept_runs[:, None] + np.arange(run)).ravel()
    return columns[columns < p]


def damping_of(backend: Backend, tile: Tile, weights: np.ndarray) -> np.ndarray:
    """(K,): 1 for a usual column, less for a rare or spiky one, and 0 for a constant one.

    Standardising blows a rare value up to many sds, and gives its column as much prior variance as
    one that varies in every row. For 0s and 1s the kurtosis is about 1 over the variance, so
    dividing by it undoes that, whatever the units. The tile's must be those of the `weights` (n,).
    """
    size = weights.sum()
    measure = partial(calls.fourth_moments, backend) if tile.packed else backend.fourth_moments
    kurtoses = to_host(backend, measure(tile, weights)) * size / (size - 1) ** 2
    usual = constants.USUAL_KURTOSIS
    return np.where(kurtoses == 0, 0.0, usual / np.fmax(kurtoses, usual))


def _is_spiky(damping: np.ndarray) -> bool:
    return bool(damping.sum() < (1 - constants.LEAST_DAMPED_SHARE) * np.count_nonzero(damping))


def _survey_tile(
    weights: np.ndarray, has_gram: bool, sketch_size: int, seed: int, backend: Backend, tile: Tile
) -> Results:
    """For each set of rows: a Gram matrix, what damping takes from it, a sketch, and the damping.

    Those that are not needed are empty.
    """
    nothing = backend.xp.empty(0)
    sums: list[Array] = []
    dampings = []
    for row_set, row_weights in enumerate(weights):
        x = tile.of_fold(row_set)
        damping = damping_of(backend, x, row_weights)
        gram = excess = sketch = nothing
        if has_gram:
            gram = _gram(backend, x, np.sign(damping))
            excess = _gram(backend, x, np.sign(damping) - damping)
        if sketch_size:
            sketch = sketch_of(backend, x, x.columns[None], damping[None], sketch_size, seed)
        sums += [gram, excess, sketch]
        dampings.append(damping)
    return Results(sums=sums, per_column=dampings)


def _gram(backend: Backend, x: Tile, variances: np.ndarray) -> Array:
    """(n, n). Only the columns that have a variance cost anything."""
    n = x.n
    positions = np.flatnonzero(variances)[None]
    if not positions.size:
        return backend.xp.zeros((n, n))
    lists = Lists(x, *backend.send(positions, variances[positions]))
    return backend.list_gram(lists, np.arange(n))[0]
