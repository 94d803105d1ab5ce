"""Awkward inputs for the primitives, and the reference that they are held against."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose

from tarp_gpu import open_plink
from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Options, Replicates, ScanRequest, Tile
from tarp_gpu.backends.cpu.backend import NumpyBackend
from tarp_gpu.sources.arrays import Dense
from tarp_gpu.sources.base import MISSING_INT8

PLAIN = NumpyBackend(Options("numpy"))
DTYPES = ["float64", "float32", "int8", "uint8", "int64", "float16", "bool", ">f8"]

BED_HEADER = b"\x6c\x1b\x01"
FOUR_ZEROS = 0xFF  # a byte of packed calls
FOUR_GAPS = 0x55


def _strided(x):
    spread = np.repeat(np.repeat(x, 2, axis=0), 3, axis=1)
    return spread[::2, ::3]


def _reversed(x):
    backwards = x[::-1, ::-1].copy()
    return backwards[::-1, ::-1]


def _unaligned(x):
    odd_bytes = np.empty(x.nbytes + 1, np.uint8)[1:]
    copy = odd_bytes.view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


# Each gives the same values in another layout.
LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": _strided,
    "reversed": _reversed,
    "unaligned": _unaligned,
}


def ignore_progress(width):
    """A `tick` for a scan."""


def agree(actual, expected, tolerance=1e-9):
    """Compare two lists of arrays, each relative to its largest value."""
    for answer, reference in zip(actual, expected, strict=True):
        assert answer.shape == reference.shape
        scale = np.abs(np.nan_to_num(reference.astype(float))).max(initial=0)
        assert_allclose(answer, reference, rtol=0, atol=tolerance * scale)


def matrix(rng, n, p, dtype="float64", gaps=False):
    """With a constant column, one that is constant but for a row, and one that is all gaps."""
    x = rng.normal(3, 2, (n, p)).clip(0)
    x[:, ::11] = 1
    x[0, ::22] = 0
    x = x.astype(dtype)
    can_hold_gaps = x.dtype.kind == "f" or x.dtype == np.int8
    if gaps and can_hold_gaps:
        is_missing = (rng.random((n, p)) < 0.1) | (np.arange(p) == 5)
        x[is_missing] = MISSING_INT8 if x.dtype == np.int8 else np.nan
    return x


def fold_counts(rng, n, kind):
    """(F, n): how often each row is in each fold."""
    thirds = rng.permutation(n) % 3
    partition = [np.ones(n), thirds != 0, thirds != 1, thirds != 2]
    bootstrap = rng.poisson(1.5, (5, n)).astype(float)
    bootstrap[:, -2:] += 1  # so that every fold has at least two rows
    kinds = {"whole": np.ones((1, n)), "partition": np.array(partition), "bootstrap": bootstrap}
    return kinds[kind]


def request(rng, counts, traits=1, responses=1, covariates=0, weighted=False):
    """Every trait has these folds, but the last of several lacks a row."""
    folds, n = counts.shape
    variables = rng.standard_normal((covariates + traits * responses, n))
    row_weights = rng.uniform(1, 3, n) if weighted else np.ones(n)

    uses_of_traits = []
    for trait in range(traits):
        start = covariates + trait * responses
        uses_of_traits.append([*range(covariates), *range(start, start + responses)])
    uses = np.repeat(uses_of_traits, folds, axis=0)

    counts = np.tile(counts, (traits, 1))
    if traits > 1:
        counts[-folds:, 1] = 0

    mixing = []
    for weights, used in zip(counts * row_weights, variables[uses], strict=True):
        centred = used - np.average(used, axis=1, weights=weights)[:, None]
        mixing.append(np.linalg.inv(np.linalg.cholesky(centred * weights @ centred.T)))
    return ScanRequest(
        row_weights=row_weights,
        counts=counts,
        variables=variables,
        uses=uses,
        mixing=np.array(mixing),
        covariates=covariates,
        deltas=np.zeros(len(counts)),
        keys=np.empty(0, np.uint64),
    )


def genotypes(rng, folder, n, widths):
    """A file of each width.

    The bytes are random, so that a quarter of the calls are missing and the padding is not zero.
    """
    prefixes = [folder / f"part{i}" for i in range(len(widths))]
    samples = [f"F{i} S{i} 0 0 0 -9\n" for i in range(n)]
    for prefix, p in zip(prefixes, widths, strict=True):
        codes = rng.integers(256, size=(p, (n + 3) // 4), dtype=np.uint8)
        codes[::7] = FOUR_ZEROS
        codes[::14] = FOUR_GAPS
        variants = [f"1 {prefix.name}_{j} 0 {j + 1} A G\n" for j in range(p)]
        prefix.with_suffix(".bed").write_bytes(BED_HEADER + codes.tobytes())
        prefix.with_suffix(".bim").write_text("".join(variants))
        prefix.with_suffix(".fam").write_text("".join(samples))
    return open_plink(prefixes)


def tile(rng, n, width, dtype="float64", gaps=False):
    """With units for two folds, and column indices beyond 32 bits."""
    source = Dense(matrix(rng, n, width, dtype, gaps), gaps)
    return Tile(
        values=np.ascontiguousarray(source.read(slice(None)).T),
        gaps=gaps,
        mean=rng.normal(3, 1, (2, width)),
        inverse_sd=rng.uniform(0.2, 2, (2, width)),
        columns=np.cumsum(rng.integers(1, 1 << 30, width)),
    )


class Ensemble(NamedTuple):
    bits: np.ndarray
    batches: list[Replicates]


def replicates(rng, width, dims):
    """Two batches over two folds. One replicate keeps no column, and one keeps all."""
    count = len(dims)
    n_slots = 2 * stream.GROUP
    slots = rng.permutation(n_slots)[:count]
    kept = rng.random((width, n_slots)) < 0.4
    kept[:, slots[0]] = False
    kept[:, slots[-1]] = True
    no_zeros = stream.RESOLUTION // 2  # the threshold at which R is dense
    everyone = Replicates(
        folds=np.arange(count) % 2,
        slots=slots,
        sizes=kept.sum(axis=0)[slots],
        dims=np.array(dims),
        keys=stream.keys(7, stream.Purpose.PROJECT, count),
        thresholds=np.append(rng.integers(1, no_zeros, count - 1), no_zeros),
        gains=rng.uniform(0.5, 2, count),
    )
    bits = np.packbits(kept, axis=1, bitorder="little").view(np.uint32).T
    return Ensemble(bits, batches=[everyone[:2], everyone[2:]])
