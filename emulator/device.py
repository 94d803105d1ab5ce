"""The state of the emulated device, and the record of what it was asked to do."""

from __future__ import annotations

import ctypes
import zlib
from bisect import bisect_right, insort
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

HOST = -1  # the owner of pinned memory

_libc = ctypes.CDLL(None)


class Event(NamedTuple):
    kind: str  # launch, library, wait, upload, download, copy or fill
    name: str = ""
    nbytes: int = 0
    blocks: int = 0
    float32: int = 0  # flops
    float64: int = 0
    place: tuple[int, int] = (0, 0)  # the device and the stream


class Traffic(list[Event]):
    """The events of a stretch of work."""

    seconds = 0.0  # of this thread's CPU time, spent standing in for CUDA

    def of(self, kind: str, prefix: str = "") -> list[Event]:
        return [event for event in self if event.kind == kind and event.name.startswith(prefix)]


class Memory:
    """Allocations, each from the C heap and of the exact size, for AddressSanitizer to guard."""

    def __init__(self) -> None:
        self.starts: list[int] = []
        self.blocks: dict[int, tuple[int, int]] = {}  # size and owner
        self.used = 0  # on devices

    def allocate(self, size: int, owner: int) -> int:
        place = ctypes.c_void_p()
        if _libc.posix_memalign(ctypes.byref(place), ctypes.c_size_t(512), ctypes.c_size_t(size)):
            raise MemoryError
        start = place.value or 0
        ctypes.memset(start, 0xFF, size)  # so that what was never written is NaN, or -1
        self.blocks[start] = size, owner
        insort(self.starts, start)
        self.used += size * (owner != HOST)
        return start

    def free(self, start: int) -> None:
        del self.starts[bisect_right(self.starts, start) - 1]
        size, owner = self.blocks.pop(start)
        self.used -= size * (owner != HOST)
        _libc.free(ctypes.c_void_p(start))

    def owner(self, address: int, nbytes: int = 1) -> int | None:
        """A device's number, HOST, or None for ordinary memory."""
        index = bisect_right(self.starts, address)
        start = self.starts[index - 1] if index else 0
        size, owner = self.blocks.get(start, (0, None))
        if address >= start + size:
            return None
        if address + nbytes > start + size:
            raise IndexError(f"{nbytes} bytes run past the end of their allocation")
        return owner


@dataclass
class Settings:
    """What a test may choose."""

    count: int = 2  # of devices. With 0, CuPy is as it would be without the emulator
    reverse: bool = False  # the order of blocks, and of the threads in each
    optimise: bool = True  # or else compile quickly
    runtime_version: int = 13000
    float32_speed: int = 64  # over float64's, as reported. A card for computing has 2
    capacity: int = 8 << 30  # bytes
    advertised: int | None = None  # the capacity that is reported, as if another process took some


@dataclass
class Device:
    settings: Settings = field(default_factory=Settings)
    memory: Memory = field(default_factory=Memory)
    current: int = 0
    refusals: int = 0  # of allocations
    traffic: Traffic | None = None
    # A copy is made at once, but its pinned source must stay as it is until someone has waited.
    in_flight: list[tuple[int, int, int, int]] = field(default_factory=list)
    copies: int = 0

    @contextmanager
    def recording(self) -> Iterator[Traffic]:
        self.traffic = traffic = Traffic()
        try:
            yield traffic
        finally:
            self.traffic = None

    def note(self, kind: str, name: str = "", stream: int = 0, **amounts: int) -> None:
        if self.traffic is not None:
            self.traffic.append(Event(kind, name, place=(self.current, stream), **amounts))

    def begin_copy(self, source: int, nbytes: int) -> None:
        self.copies += 1
        self.in_flight.append((self.copies, source, nbytes, _checksum(source, nbytes)))

    def finish_copies(self, upto: int | None = None) -> None:
        while self.in_flight and (upto is None or self.in_flight[0][0] <= upto):
            _, source, nbytes, before = self.in_flight.pop(0)
            if _checksum(source, nbytes) != before:
                raise RuntimeError("a pinned buffer changed while it was being copied")


def _checksum(address: int, nbytes: int) -> int:
    return zlib.crc32((ctypes.c_char * nbytes).from_address(address))


device = Device()
