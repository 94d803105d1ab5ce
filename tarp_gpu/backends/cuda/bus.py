"""Copies between the host and the device, in few transfers and with few waits.

Everything is queued on the caller's current stream, so the device needs no further ordering.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.sources.base import Array

PINNED_BYTES = 1 << 27  # the most that one pinned buffer holds

_BUFFERS = 2  # the host fills one pinned buffer while the device drains the other
_ALIGNMENT = 16  # bytes, of each array in a buffer that several share
_COMPARED_BYTES = 1 << 16  # up to here an array is known by its contents, and beyond by identity
_REMEMBERED = 64  # arrays whose copies are kept on the device
_REMEMBERED_BYTES = 1 << 26  # of those, in all


class _Twins(NamedTuple):
    host: np.ndarray  # Holding it keeps its identity from passing to another array.
    device: Array


class _Upload(NamedTuple):
    buffer: np.ndarray  # pinned, and not to be changed until the copy is done
    done: Any  # a CUDA event


class Bus:
    def __init__(self) -> None:
        import cupy

        self.xp = cupy
        self.in_flight: deque[_Upload] = deque()
        self.known: dict[Hashable, _Twins] = {}  # the most recently used comes last

    def send(self, *arrays: np.ndarray) -> list[Array]:
        """Contiguous copies for kernels to read. Those not sent lately share one transfer."""
        keys = [_key(array) for array in arrays]
        unsent = {}
        for key, array in zip(keys, arrays, strict=True):
            if key not in self.known:
                unsent[key] = array
        copies = self._send_together(list(unsent.values()))
        for key, copy in zip(unsent, copies, strict=True):
            self.known[key] = _Twins(host=unsent[key], device=copy)

        sent = []
        for key in keys:
            twins = self.known.pop(key)
            self.known[key] = twins  # which moves it to the end
            sent.append(twins.device)
        if unsent:
            self._forget_oldest()
        return sent

    def _forget_oldest(self) -> None:
        nbytes = 0
        for age, key in enumerate(reversed(list(self.known))):
            nbytes += self.known[key].host.nbytes
            if age >= _REMEMBERED or nbytes > _REMEMBERED_BYTES:
                del self.known[key]

    def indices(self, array: Array) -> Array:
        """As contiguous int64 on the device, from either side."""
        if isinstance(array, np.ndarray):
            return self.send(array.astype(np.int64, copy=False))[0]
        return self.xp.ascontiguousarray(array, dtype=np.int64)

    def send_structs(self, *structs: Any) -> list[Any]:
        """One `send` of the host arrays in some NamedTuples, and of any bare arrays among them.

        Returns the same NamedTuples, with each of those arrays replaced by its copy.
        """
        arrays = []
        for struct in structs:
            if isinstance(struct, np.ndarray):
                arrays.append(struct)
            else:
                arrays += [field for field in struct if isinstance(field, np.ndarray)]
        copies = iter(self.send(*arrays))

        sent = []
        for struct in structs:
            if isinstance(struct, np.ndarray):
                sent.append(next(copies))
                continue
            fields = list(struct)
            for i, field in enumerate(fields):
                if isinstance(field, np.ndarray):
                    fields[i] = next(copies)
            sent.append(struct._make(fields))
        return sent

    def remember(self, array: np.ndarray, twin: Array) -> None:
        """The device has made these values itself, so they need never be sent."""
        self.known[_key(array)] = _Twins(host=array, device=twin)

    def send_block(self, block: np.ndarray) -> Array:
        """A copy in the same dtype, and in whichever layout is nearer the block's.

        It goes through a pinned buffer, so the host can read the next block meanwhile.
        """
        is_column_major = abs(block.strides[0]) < abs(block.strides[1])
        rows = block.T if is_column_major else block
        buffer = self._free_buffer(rows.nbytes)
        staged = buffer[: rows.nbytes].view(rows.dtype).reshape(rows.shape)
        staged[...] = rows

        stream = self.xp.cuda.get_current_stream()
        sent = self.xp.empty(rows.shape, rows.dtype)
        sent.set(staged, stream=stream)
        self.in_flight.append(_Upload(buffer, done=stream.record()))
        return sent.T if is_column_major else sent

    def fetch(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Host copies of arrays, some of which may be on the host already.

        A copy to ordinary memory waits, and one to pinned memory does not. So all but the largest
        go to a pinned buffer, as far as they fit, and the wait for the largest covers them.
        """
        copies = list(arrays)
        on_device = [i for i, array in enumerate(arrays) if not isinstance(array, np.ndarray)]
        on_device.sort(key=lambda i: arrays[i].nbytes)
        offsets = _offsets([arrays[i] for i in on_device[:-1]])
        n_pinned = sum(end <= PINNED_BYTES for end in offsets[1:])
        through_buffer = on_device[:n_pinned]
        direct = on_device[n_pinned:]

        buffer = _pinned(offsets[n_pinned])
        for i, offset in zip(through_buffer, offsets, strict=False):
            copies[i] = np.ndarray(arrays[i].shape, arrays[i].dtype, buffer, offset)
            arrays[i].get(out=copies[i], blocking=False)
        for i in direct:
            copies[i] = arrays[i].get()
        for i in through_buffer:
            copies[i] = copies[i].copy()

        # The wait covered the uploads too. An empty array is fetched without one.
        if direct and arrays[direct[-1]].size:
            self.in_flight.clear()
        return copies

    def close(self) -> None:
        """Wait for the copies, so that their buffers can go back to CuPy's pool."""
        self.known.clear()
        while self.in_flight:
            self.in_flight.popleft().done.synchronize()

    def _send_together(self, arrays: list[np.ndarray]) -> list[Array]:
        if not arrays:
            return []
        offsets = _offsets(arrays)
        packed = np.zeros(offsets[-1], dtype=np.uint8)
        for array, offset in zip(arrays, offsets, strict=False):
            np.ndarray(array.shape, array.dtype, packed, offset)[...] = array
        memory = self.xp.asarray(packed).data
        return [
            self.xp.ndarray(array.shape, array.dtype, memory + offset)
            for array, offset in zip(arrays, offsets, strict=False)
        ]

    def _free_buffer(self, nbytes: int) -> np.ndarray:
        """A pinned buffer of at least this size, which no copy is reading."""
        if len(self.in_flight) == _BUFFERS:
            oldest = self.in_flight.popleft()
            oldest.done.synchronize()
            if oldest.buffer.nbytes >= nbytes:
                return oldest.buffer
        return _pinned(nbytes)


def _key(array: np.ndarray) -> Hashable:
    if array.nbytes > _COMPARED_BYTES:
        return id(array)
    return array.dtype, array.shape, array.tobytes()


def _offsets(arrays: Sequence[Array]) -> list[int]:
    """Where each array starts in one buffer, and then where the buffer ends."""
    offsets = [0]
    for array in arrays:
        padded_bytes = (array.nbytes // _ALIGNMENT + 1) * _ALIGNMENT
        offsets.append(offsets[-1] + padded_bytes)
    return offsets


def _pinned(nbytes: int) -> np.ndarray:
    import cupyx

    return cupyx.empty_pinned(max(nbytes, _ALIGNMENT), dtype=np.uint8)
