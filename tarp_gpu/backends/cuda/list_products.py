"""Products of some columns of a tile, by cuBLAS. `Backend`, in `base.py`, has their contracts."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tarp_gpu.backends.base import Lists, RoundTrip, Tile
from tarp_gpu.backends.cuda import gather
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.sources.base import Array, split

_PARTS = 8  # of the budget: one is for a block of listed columns, which has a few copies


class ListProducts:
    """It keeps the last tile's standardised columns, as a solver asks for them at every step."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._last_tile: Tile | None = None
        self._last_standard: Array = None

    def gram(self, budget: int, lists: Lists, rows: np.ndarray) -> Array:
        xp = self._bus.xp
        scales = xp.sqrt(lists.variances)[:, :, None]
        grams = None
        for span, block in self._blocks(budget, lists.tile, lists.positions, len(scales)):
            if len(rows) < block.shape[2]:
                block = block.take(self._bus.send(rows)[0], axis=2)
            block = block * scales[:, span]
            part = block.swapaxes(1, 2) @ block
            grams = part if grams is None else grams + part
        return grams

    def dots(self, budget: int, tile: Tile, positions: np.ndarray, vectors: Array) -> Array:
        blocks = self._blocks(budget, tile, positions[None], 1)
        return self._joined([vectors @ block[0].T for _, block in blocks])

    def round_trip(self, budget: int, lists: Lists, vectors: Array) -> RoundTrip:
        """Lists of the same columns make one product, not one each."""
        count, per_list, n = vectors.shape
        groups = len(lists.positions)
        grouped_vectors = vectors.reshape(groups, -1, n)
        pieces = []
        fitted = None
        for span, block in self._blocks(budget, lists.tile, lists.positions, groups):
            coef = (grouped_vectors @ block.swapaxes(1, 2)).reshape(count, per_list, -1)
            coef *= lists.variances[:, None, span]
            part = (coef.reshape(groups, -1, coef.shape[2]) @ block).reshape(vectors.shape)
            fitted = part if fitted is None else fitted + part
            pieces.append(coef)
        return RoundTrip(self._joined(pieces), fitted)

    def _joined(self, pieces: list[Array]) -> Array:
        return pieces[0] if len(pieces) == 1 else self._bus.xp.concatenate(pieces, axis=-1)

    def _blocks(
        self, budget: int, tile: Tile, positions: np.ndarray, copies: int
    ) -> Iterator[tuple[slice, Array]]:
        """For spans of the positions (B, k): their standardised columns (B, span, n)."""
        width, n = tile.values.shape
        columns_that_fit = budget // (_PARTS * 8 * n)
        if width <= columns_that_fit and tile is not self._last_tile:
            self._last_tile = tile
            self._last_standard = gather.standardise(self._bus, tile, 0)
        is_whole = len(positions) == 1 and np.array_equal(positions[0], np.arange(width))

        for span in split(positions.shape[1], columns_that_fit // copies):
            some = positions[:, span]
            if is_whole and tile is self._last_tile:
                yield span, self._last_standard[None, span]
            elif is_whole:
                yield span, gather.standardise(self._bus, tile[span], 0)[None]
            elif tile is self._last_tile:
                yield span, self._last_standard.take(self._bus.send(some)[0], axis=0)
            else:
                standard = gather.standardise(self._bus, tile[some.ravel()], 0)
                yield span, standard.reshape(*some.shape, n)
