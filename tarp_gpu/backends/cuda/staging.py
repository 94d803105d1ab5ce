"""Host-to-device copies through two pinned buffers."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from tarp_gpu.sources.base import Array


class Uploader:
    """The host fills one buffer while the device drains the other and computes on its contents.

    Everything is queued on the caller's current stream, so the device needs no further ordering.
    """

    def __init__(self) -> None:
        self.in_flight: deque[tuple[np.ndarray, Any]] = deque()

    def send(self, block: np.ndarray) -> Array:
        """A device copy in the same dtype, and in whichever layout is nearer the block's."""
        import cupy

        transposed = abs(block.strides[0]) < abs(block.strides[1])
        rows = block.T if transposed else block
        buffer = self._free_buffer(rows.nbytes)
        staged = buffer[: rows.nbytes].view(rows.dtype).reshape(rows.shape)
        staged[...] = rows
        stream, sent = cupy.cuda.get_current_stream(), cupy.empty(rows.shape, dtype=rows.dtype)
        sent.set(staged, stream=stream)
        self.in_flight.append((buffer, stream.record()))
        return sent.T if transposed else sent

    def drain(self) -> None:
        """Wait for the copies, so that their buffers can go back to CuPy's pool."""
        while self.in_flight:
            self.in_flight.popleft()[1].synchronize()

    def _free_buffer(self, nbytes: int) -> np.ndarray:
        import cupyx

        if len(self.in_flight) == 2:
            buffer, copied = self.in_flight.popleft()
            copied.synchronize()
            if buffer.nbytes >= nbytes:
                return buffer
        return cupyx.empty_pinned(max(nbytes, 8), dtype=np.uint8)
