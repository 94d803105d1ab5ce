"""Products of each replicate's kept columns: with its R, with its theta, and with themselves.

A short NumPy call spends longer waiting for the interpreter's lock than computing. So the
entries of R are hashed in long runs, which span several replicates when each keeps few columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Batch
from tarp_gpu.backends.cpu.threads import Workers
from tarp_gpu.sources.base import split

_DEPTH = 1024  # the most columns in one matrix product, so that its operands stay in the cache
_RUN = 800_000  # entries of R that are hashed together
_TASK_LIMIT = 12  # replicates; also at most a quarter of them, so that threads can share a few

Piece = tuple[int, np.ndarray, np.ndarray]  # a slot, some positions that it keeps, and R' there


@dataclass
class Products:
    """The replicates of one screen. A slot is a place among all their batches, end to end."""

    workers: Workers
    bits: np.ndarray
    batches: Sequence[Batch]
    memory: int = 0  # bytes in which `project` may leave its signs for `back_project`

    def __post_init__(self) -> None:
        fields = zip(*(vars(batch).values() for batch in self.batches), strict=True)
        self.all = Batch(*map(np.concatenate, fields))
        self.held: dict[int, list[Piece]] = {}
        # All replicates keep about as many columns.
        entries = max(1, sum(map(len, self._kept(0))) * int(self.all.dims.mean()))
        self.tasks = split(len(self.all), min(_RUN // entries, _TASK_LIMIT, -(-len(self.all) // 4)))
        self.holds = entries * len(self.all) <= self.memory

    def project(self, tile: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        outputs = _allocate([(len(batch), batch.order, tile.shape[1]) for batch in self.batches])
        z = [own for output in outputs for own in output]

        def multiply(task: slice) -> None:
            held, filled = [], {}
            for slot, kept, signs in self._pieces(task, columns):
                factors = signs.astype(tile.dtype).T, tile.take(kept, axis=0, mode="clip")
                if slot in filled:
                    z[slot][: signs.shape[1]] += np.matmul(*factors)
                else:
                    np.matmul(*factors, out=z[slot][: signs.shape[1]])
                filled[slot] = signs.shape[1]
                if self.holds:
                    held.append((slot, kept, signs))
            for slot in range(task.start, task.stop):
                z[slot][filled.get(slot, 0) :] = 0
                z[slot] *= self.all.gains[slot]
            self.held[task.start] = held

        list(self.workers.map(multiply, self.tasks))
        return outputs

    def back_project(self, columns: np.ndarray, thetas: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(thetas, self.batches, strict=True)
        scaled = [own for theta, batch in pairs for own in theta * batch.gains[:, None, None]]

        def multiply(task: slice) -> list[tuple[np.ndarray, np.ndarray]]:
            return [
                (kept, scaled[slot][:, : signs.shape[1]] @ signs.astype(np.float64).T)
                for slot, kept, signs in self.held.get(task.start) or self._pieces(task, columns)
            ]

        coef = np.zeros((thetas[0].shape[1], len(columns)))
        # Without the hashing, what is left is too brief to gain from threads.
        for found in (map if self.holds else self.workers.map)(multiply, self.tasks):
            for kept, values in found:
                for total, row in zip(coef, values, strict=True):
                    np.add.at(total, kept, row)
        return coef

    def gram(self, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        outputs = _allocate([(len(b), left.shape[1], right.shape[1]) for b in self.batches])
        grams = [own for output in outputs for own in output]

        def multiply(slot: int) -> None:
            grams[slot][:] = 0
            for kept in self._kept(slot):
                self.workers.checkpoint()
                a = left.take(kept, axis=0, mode="clip")
                grams[slot] += a.T @ (a if right is left else right.take(kept, axis=0, mode="clip"))

        list(self.workers.map(multiply, range(len(grams))))
        return outputs

    def _kept(self, slot: int) -> list[np.ndarray]:
        """The positions that a replicate keeps, in even shares of at most one product's depth."""
        group, bit = divmod(int(self.all.replicates[slot]), stream.GROUP)
        positions = ((self.bits[group] & np.uint32(1 << bit)) != 0).nonzero()[0]
        shares = max(1, -(-len(positions) // _DEPTH))
        return [positions[span] for span in split(len(positions), -(-len(positions) // shares))]

    def _pieces(self, task: slice, columns: np.ndarray) -> Iterator[Piece]:
        todo = [(slot, kept) for slot in range(task.start, task.stop) for kept in self._kept(slot)]
        order, depth = int(self.all.dims[task].max()), max((len(k) for _, k in todo), default=1)
        for span in split(len(todo), _RUN // (order * depth)):
            self.workers.checkpoint()
            slots, positions = zip(*todo[span], strict=True)
            sizes = [len(kept) for kept in positions]
            # One threshold for the whole run is compared faster than one for each column.
            owners = np.array(slots[:1]) if slots[0] == slots[-1] else np.repeat(slots, sizes)
            keys = stream.child(self.all.keys[owners], columns.take(np.concatenate(positions)))
            signs, start = stream.signs(keys, order, self.all.thresholds[owners, None]), 0
            for slot, kept in todo[span]:
                yield slot, kept, signs[start : start + len(kept), : self.all.dims[slot]]
                start += len(kept)


def _allocate(shapes: Sequence[tuple[int, int, int]]) -> list[np.ndarray]:
    """Cut from one array, which gets huge pages: they cost far less to touch for the first time."""
    ends = np.cumsum(np.prod(shapes, axis=1))
    pieces = np.split(np.empty(ends[-1]), ends[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
