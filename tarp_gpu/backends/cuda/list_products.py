"""Products of some columns of a tile. `Backend`, in `base.py`, has their contracts.

Lists of their own columns are read where they lie, by lists.cu. Where all vectors meet the same
columns, those are standardised once, and cuBLAS multiplies them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tarp_gpu.backends.base import Lists, RoundTrip, Tile
from tarp_gpu.backends.cuda import kernels
from tarp_gpu.backends.cuda.blocks import ELEMENT_COST, Matrix
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.sources.base import Array, split

_PARTS = 8  # of the budget: one is for a block of listed columns
_DEEPEST_PART = 4096  # columns. A block of `square` is then short, so that a launch can have many
_SHALLOWEST_PART = 256  # fewer would cost more to add up than to multiply
_BUSY_BLOCKS = 640  # of `square`, which a large card holds at once
# Over float64's. It waits for shared memory, and so is far below the peak.
_SQUARE_FLOAT32_SPEED = 8
_FEW_VECTORS = 8  # for which a column is better read as it lies than written out for cuBLAS
_FLOAT64 = np.dtype(np.float64)


class _Struct(NamedTuple):
    """The `Lists` of lists.cu."""

    mean: Array
    inverse_sd: Array
    positions: Array
    variances: Array | None
    step: int
    lists: int
    width: int


class _Layout(NamedTuple):
    """See `square` in products.cu."""

    sizes: Array | None
    places: Array | None


class _Known(NamedTuple):
    tile: Tile
    positions: np.ndarray  # (1, k)
    standard: Array  # (k, n)


class ListProducts:
    """It keeps the last shared list's standardised columns, for a solver's every step."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._known: _Known | None = None

    def columns(self, tile: Tile, positions: Array) -> Array:
        lists = self._struct(tile, positions, None)
        return self._columns(tile, lists, slice(0, lists.width), None, _FLOAT64)

    def gram(
        self,
        budget: int,
        lists: Lists,
        rows: np.ndarray,
        dtype: np.dtype,
        wanted: np.ndarray | None,
    ) -> Array:
        struct = self._struct(*lists)
        height = len(rows)
        if wanted is None:
            wanted = np.ones((struct.lists, height), dtype=bool)
        # Each list's wanted rows go first, and its product stops there.
        order = np.argsort(~wanted, axis=1, kind="stable")
        arrays = (rows[order], wanted.sum(axis=1), order)
        sent_rows, *layout = self._bus.send(*(array.astype(np.int64) for array in arrays))
        columns_that_fit = budget // (_PARTS * struct.lists * height * dtype.itemsize)
        parts = _parts(struct.lists, height, depth=struct.width)

        xp = self._bus.xp
        grams = (xp.empty if struct.width else xp.zeros)((struct.lists, parts, height, height))
        for span in split(struct.width, min(columns_that_fit, parts * _DEEPEST_PART)):
            block = self._columns(lists.tile, struct, span, sent_rows, dtype)
            self._square(
                block, _Layout(*layout), along_depth=False, resumes=span.start > 0, out=grams
            )
        return _added(grams)

    def square(self, values: Array, sizes: np.ndarray | None) -> Array:
        count, order, depth = values.shape
        out = self._bus.xp.empty((count, _parts(count, order, depth), order, order))
        sent_sizes = None if sizes is None else self._bus.indices(sizes)
        self._square(
            values, _Layout(sent_sizes, places=None), along_depth=True, resumes=False, out=out
        )
        return _added(out)

    def dots(self, budget: int, tile: Tile, positions: np.ndarray, vectors: Array) -> Array:
        if len(positions) > 1 or vectors.shape[1] <= _FEW_VECTORS:
            return self._dots(tile, self._struct(tile, positions, None), vectors)
        blocks = self._shared_blocks(budget, tile, positions)
        return self._joined([vectors[0] @ block.T for _, block in blocks])[None]

    def sums(self, tile: Tile, positions: np.ndarray, coef: Array) -> Array:
        coef = self._bus.xp.ascontiguousarray(coef)
        return self._sums(tile, self._struct(tile, positions, None), coef)

    def round_trip(self, budget: int, lists: Lists, vectors: Array) -> RoundTrip:
        count, per_list, n = vectors.shape
        is_shared = len(lists.positions) == 1 and isinstance(lists.positions, np.ndarray)
        is_kept = lists.positions.shape[1] <= _columns_that_fit(budget, n)
        if not is_shared:
            struct = self._struct(*lists)
            coef = self._dots(lists.tile, struct, vectors)
            return RoundTrip(coef, self._sums(lists.tile, struct, coef))
        if not is_kept and count * per_list <= _FEW_VECTORS:
            return self._round_trip_as_one_list(lists, vectors)

        pieces = []
        fitted = None
        for span, block in self._shared_blocks(budget, lists.tile, lists.positions):
            coef = (vectors.reshape(-1, n) @ block.T).reshape(count, per_list, -1)
            coef *= lists.variances[:, None, span]
            part = (coef.reshape(count * per_list, -1) @ block).reshape(vectors.shape)
            fitted = part if fitted is None else fitted + part
            pieces.append(coef)
        return RoundTrip(self._joined(pieces), fitted)

    def _round_trip_as_one_list(self, lists: Lists, vectors: Array) -> RoundTrip:
        """All vectors then share each read of a column."""
        count, per_list, n = vectors.shape
        struct = self._struct(lists.tile, lists.positions, None)
        of_one_list = self._dots(lists.tile, struct, vectors.reshape(1, -1, n))
        coef = of_one_list.reshape(count, per_list, -1)  # a view
        coef *= lists.variances[:, None]
        return RoundTrip(coef, self._sums(lists.tile, struct, of_one_list).reshape(vectors.shape))

    def _joined(self, pieces: list[Array]) -> Array:
        return pieces[0] if len(pieces) == 1 else self._bus.xp.concatenate(pieces, axis=-1)

    def _shared_blocks(
        self, budget: int, tile: Tile, positions: np.ndarray
    ) -> Iterator[tuple[slice, Array]]:
        """For spans of the positions (1, k): their standardised columns (span, n)."""
        width = positions.shape[1]
        known = self._known
        if known is not None and known.tile is tile and np.array_equal(known.positions, positions):
            yield slice(0, width), known.standard
            return
        self._known = known = None  # lets go of the last tile
        struct = self._struct(tile, positions, None)
        for span in split(width, _columns_that_fit(budget, tile.n)):
            (standard,) = self._columns(tile, struct, span, None, _FLOAT64)
            if len(standard) == width:
                self._known = _Known(tile, positions, standard)
            yield span, standard

    def _struct(self, tile: Tile, positions: Array, variances: Array | None) -> _Struct:
        xp = self._bus.xp
        width = positions.shape[1]
        return _Struct(
            mean=xp.ascontiguousarray(tile.mean[0]),
            inverse_sd=xp.ascontiguousarray(tile.inverse_sd[0]),
            positions=self._bus.indices(positions),
            variances=None if variances is None else xp.ascontiguousarray(variances),
            step=width if len(positions) > 1 else 0,
            lists=len(positions if variances is None else variances),
            width=width,
        )

    def _columns(
        self, tile: Tile, lists: _Struct, span: slice, rows: Array | None, dtype: np.dtype
    ) -> Array:
        height = tile.n if rows is None else rows.shape[1]
        out = self._bus.xp.empty((lists.lists, span.stop - span.start, height), dtype)
        kernels.LIST_COLUMNS[dtype].launch_warps(
            out.shape[0] * out.shape[1],
            ELEMENT_COST * height,
            x=Matrix.of_tile(tile),
            lists=lists,
            start=span.start,
            span=out.shape[1],
            rows=rows,
            height=height,
            out=out,
        )
        return out

    def _square(
        self, values: Array, layout: _Layout, along_depth: bool, resumes: bool, out: Array
    ) -> None:
        """The values are (B, order, depth) if `along_depth`, and otherwise (B, depth, order)."""
        kernel = kernels.SQUARE[values.dtype]
        count, parts, order, _ = out.shape
        depth = values.shape[2 if along_depth else 1]
        side = kernel.constant("SIDE")
        speed = 1 if values.dtype == _FLOAT64 else _SQUARE_FLOAT32_SPEED
        kernel.launch(
            count * parts * kernels.tiles(order, side) ** 2,
            2 * side * side * depth / parts / speed,
            values=self._bus.xp.ascontiguousarray(values),
            sizes=layout.sizes,
            places=layout.places,
            order=order,
            depth=depth,
            along_depth=along_depth,
            parts=parts,
            resumes=resumes,
            products=out,
        )

    def _dots(self, tile: Tile, lists: _Struct, vectors: Array) -> Array:
        xp = self._bus.xp
        count, per_list, n = vectors.shape
        coef = xp.empty((count, per_list, lists.width))
        kernels.LIST_DOTS.launch_warps(
            count * lists.width,
            ELEMENT_COST * per_list * n,
            x=Matrix.of_tile(tile),
            lists=lists,
            vectors=xp.ascontiguousarray(vectors),
            per_list=per_list,
            coef=coef,
        )
        return coef

    def _sums(self, tile: Tile, lists: _Struct, coef: Array) -> Array:
        count, per_list, width = coef.shape
        n = tile.n
        rows = kernels.LIST_SUMS.constant("WARP")
        abreast = kernels.LIST_SUMS.constant("ABREAST")
        fitted = self._bus.xp.empty((count, per_list, n))
        kernels.LIST_SUMS.launch(
            count * kernels.tiles(per_list, abreast) * kernels.tiles(n, rows),
            ELEMENT_COST * rows * abreast * width,
            x=Matrix.of_tile(tile),
            lists=lists,
            coef=coef,
            per_list=per_list,
            fitted=fitted,
        )
        return fitted


def _parts(count: int, order: int, depth: int) -> int:
    """Into which to cut the depth of `count` squares, so that a card has enough blocks."""
    tiles = kernels.tiles(order, kernels.SQUARE[_FLOAT64].constant("SIDE"))
    working_blocks = max(1, count * tiles * (tiles + 1) // 2)
    return max(1, min(_BUSY_BLOCKS // working_blocks, depth // _SHALLOWEST_PART))


def _added(squares: Array) -> Array:
    """(B, m, m), from their parts (B, parts, m, m)."""
    return squares[:, 0] if squares.shape[1] == 1 else squares.sum(axis=1)


def _columns_that_fit(budget: int, n: int) -> int:
    return budget // (_PARTS * _FLOAT64.itemsize * n)
