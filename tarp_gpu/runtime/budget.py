"""Cutting a job into pieces that fit the memory budget."""

from __future__ import annotations

from collections.abc import Iterator

from tarp_gpu.backends.base import Backend, Replicates
from tarp_gpu.sources.base import Source, split, split_span

FLOAT64_BYTES = 8

# A share of the budget is given as a number of parts: 4 is a quarter.

# The correlations of one pass may always take this share, so that traits share a small X too.
_CORRELATION_PARTS = 4
# A run of traits holds many arrays with a row for each fold, so any one of them gets a small share.
_FOLD_ARRAY_PARTS = 32
# A wave's designs leave room for a tile of X, and for the solves that use them.
_WAVE_PARTS = 3

# The traits of a run share one list of kept columns, which every replicate searches. This bounds
# the entries of a run's arrays, and so the length of that list, however large the budget is.
_MOST_RUN_ENTRIES = 1 << 22


def trait_passes(backend: Backend, source: Source, traits: int, folds: int) -> list[list[slice]]:
    """For each pass over X, the runs of traits that are then solved together.

    `folds` is the most that any one trait has.
    """
    # A fold has a correlation for each column and a weight for each row. The longer is counted.
    entries_per_trait = folds * max(source.shape)

    correlation_bytes_per_trait = FLOAT64_BYTES * entries_per_trait
    traits_per_pass = _room_for_correlations(backend, source) // correlation_bytes_per_trait

    fold_array_entries = backend.budget // (_FOLD_ARRAY_PARTS * FLOAT64_BYTES)
    traits_per_run = min(_MOST_RUN_ENTRIES, fold_array_entries) // entries_per_trait

    return [split_span(span, traits_per_run) for span in split(traits, traits_per_pass)]


def _room_for_correlations(backend: Backend, source: Source) -> int:
    """In bytes. They may take as much memory as X, which is cheaper than reading X again."""
    if not source.in_memory:
        return backend.budget
    return max(source.nbytes, backend.budget // _CORRELATION_PARTS)


def waves(
    backend: Backend,
    replicates: Replicates,
    rows: int,
    n: int,
    responses: int,
    parts: int = _WAVE_PARTS,
) -> Iterator[list[Replicates]]:
    """The replicates in batches, and the batches in waves.

    Each replicate has a design of shape (rows, n). A batch is solved together. A wave is projected
    together, and has as many batches as fill 1 / `parts` of the budget with their designs.
    """
    design_bytes = FLOAT64_BYTES * rows * n
    factor_bytes = FLOAT64_BYTES * rows * rows
    solve_bytes = responses * max(design_bytes, factor_bytes)
    batch_size = backend.batch_size(len(replicates), solve_bytes)
    batches = [replicates[span] for span in split(len(replicates), batch_size)]

    batch_bytes = batch_size * design_bytes
    batches_per_wave = backend.budget // (parts * batch_bytes)
    for span in split(len(batches), batches_per_wave):
        yield batches[span]
