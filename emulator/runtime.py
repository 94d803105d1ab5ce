"""CUDA's runtime and driver: devices, memory, streams and launches. Everything happens at once."""

from __future__ import annotations

import ctypes
import itertools
import time
from ctypes import c_int, c_size_t
from functools import cache
from typing import Any

from emulator import toolchain
from emulator.device import HOST, device
from emulator.linking import Address, Handle, Int, Size, Text, ignore, last_fault, stands_in, store

NAME = b"CPU emulator (not a GPU)"
_OUT_OF_MEMORY, _NO_DEVICE = 2, 100
# By cudaDeviceAttr: threads in a block and in a warp, kHz, multiprocessors, and sm_86.
_ATTRIBUTES = {1: 1024, 10: 32, 13: 1_700_000, 16: 84, 75: 8, 76: 6}
_FLOAT32_SPEED = 87  # the attribute
_DIRECTIONS = {(False, True): "upload", (True, False): "download", (True, True): "copy"}

_numbers = itertools.count(16)  # the first few handles mean the default streams
_objects: dict[int, Any] = {}


class _Properties(ctypes.Structure):
    """The start of cudaDeviceProp."""

    _fields_ = (
        ("name", ctypes.c_char * 288),
        ("memory", c_size_t * 2),
        ("registers", c_int),
        ("warp", c_int),
        ("pitch", c_size_t),
        ("threads", c_int * 7),
        ("constant_memory", c_size_t),
        ("capability", c_int * 2),
        ("alignments", c_size_t * 2),
        ("multiprocessors", c_int),
    )


def _create(out: int, value: object = None) -> None:
    _objects[handle := next(_numbers)] = value
    store(out, handle)


ignore("cudaGetLastError cudaStreamDestroy cudaStreamWaitEvent cuModuleUnload cuFuncSetAttribute")


@stands_in("cudaGetErrorName", "cudaGetErrorString", "cusparseGetErrorString")
def describe_error(code: Int) -> int:
    if code == _NO_DEVICE:
        last_fault.value = b"the emulator has no device"
    return ctypes.addressof(last_fault)


@stands_in("cuGetErrorName", "cuGetErrorString")
def describe_driver_error(code: Int, out: Address) -> None:
    store(out, describe_error(code))


@stands_in("cudaDriverGetVersion", "cudaRuntimeGetVersion")
def version(out: Address) -> None:
    store(out, device.settings.runtime_version, c_int)


@stands_in("cudaGetDeviceCount")
def count_devices(out: Address) -> int:
    store(out, device.settings.count, c_int)
    return 0 if device.settings.count else _NO_DEVICE


@stands_in("cudaGetDevice", "cuCtxGetDevice")
def current_device(out: Address) -> None:
    store(out, device.current, c_int)


@stands_in("cudaSetDevice")
def choose_device(number: Int) -> None:
    device.current = number


@stands_in("cuCtxGetCurrent")
def current_context(out: Address) -> None:
    store(out, 1 + device.current)


@stands_in("cudaDeviceCanAccessPeer")
def can_access_peer(out: Address) -> None:
    store(out, 0, c_int)


@stands_in("cudaDeviceGetAttribute")
def attribute(out: Address, which: Int) -> None:
    attributes = _ATTRIBUTES | {_FLOAT32_SPEED: device.settings.float32_speed}
    store(out, attributes.get(which, 0), c_int)


@stands_in("cudaGetDeviceProperties")
def properties(out: Address) -> None:
    ctypes.memset(out, 0, ctypes.sizeof(_Properties))
    card = _Properties.from_address(out)
    card.name, card.memory[0], card.threads[0] = NAME, device.settings.capacity, _ATTRIBUTES[1]
    card.warp, card.multiprocessors = _ATTRIBUTES[10], _ATTRIBUTES[16]
    card.capability[:] = _ATTRIBUTES[75], _ATTRIBUTES[76]


@stands_in("cudaMemGetInfo")
def memory_left(free: Address, total: Address) -> None:
    capacity = device.settings.advertised or device.settings.capacity
    store(free, max(capacity - device.memory.used, 0))
    store(total, capacity)


@stands_in("cudaMalloc")
def allocate(out: Address, size: Size) -> int:
    if device.memory.used + size > device.settings.capacity:
        device.refusals += 1
        return _OUT_OF_MEMORY
    store(out, device.memory.allocate(size, device.current))
    return 0


@stands_in("cudaHostAlloc")
def allocate_pinned(out: Address, size: Size) -> None:
    store(out, device.memory.allocate(size, HOST))


@stands_in("cudaFree", "cudaFreeHost")
def free(start: Address) -> None:
    if start:
        if device.memory.owner(start) == HOST:
            device.finish_copies()
        device.memory.free(start)


@stands_in("cudaPointerGetAttributes")
def locate(out: Address, address: Address) -> None:
    owner = device.memory.owner(address)
    store(out, {None: 0, HOST: 1}.get(owner, 2), c_int)
    store(out + 4, max(owner or 0, 0), c_int)
    store(out + 8, 0 if owner is None else address)
    store(out + 16, address if owner in (None, HOST) else 0)


@stands_in("cudaMemcpyAsync")
def copy(target: Address, source: Address, nbytes: Size, kind: Int, stream: Handle) -> None:
    if not nbytes:
        return
    owners = [device.memory.owner(address, nbytes) for address in (source, target)]
    leaves, enters = (owner not in (None, HOST) for owner in owners)
    if kind not in (2 * leaves + enters, 4):  # cudaMemcpyKind; 4 leaves it to the addresses
        raise ValueError(f"a copy of kind {kind} between memory of {owners}")
    device.note(_DIRECTIONS[leaves, enters], stream=stream, nbytes=nbytes)
    if owners[0] == HOST:
        device.begin_copy(source, nbytes)
    ctypes.memmove(target, source, nbytes)


@stands_in("cudaMemcpy")
def copy_and_wait(target: Address, source: Address, nbytes: Size, kind: Int) -> None:
    copy(target, source, nbytes, kind, 0)
    wait(0)


@stands_in("cudaMemsetAsync")
def fill(target: Address, value: Int, nbytes: Size, stream: Handle) -> None:
    if nbytes and device.memory.owner(target, nbytes) != device.current:
        raise ValueError("this is not the current device's memory")
    device.note("fill", stream=stream, nbytes=nbytes)
    ctypes.memset(target, value, nbytes)


@stands_in("cudaMemset")
def fill_on_the_default_stream(target: Address, value: Int, nbytes: Size) -> None:
    fill(target, value, nbytes, 0)


@stands_in("cudaStreamCreate", "cudaStreamCreateWithFlags", "cudaStreamCreateWithPriority")
@stands_in("cudaEventCreate", "cudaEventCreateWithFlags")
def create(out: Address) -> None:
    _create(out, (0, 0.0))


@stands_in("cudaEventDestroy")
def destroy(event: Handle) -> None:
    del _objects[event]


@stands_in("cudaStreamIsCapturing")
def is_capturing(stream: Handle, out: Address) -> None:
    store(out, 0, c_int)


@stands_in("cudaStreamSynchronize")
def wait(stream: Handle) -> None:
    device.note("wait", "stream", stream)
    device.finish_copies()


@stands_in("cudaDeviceSynchronize")
def wait_for_all() -> None:
    wait(0)


@stands_in("cudaEventRecord", "cudaEventRecordWithFlags")
def record(event: Handle) -> None:
    _objects[event] = device.copies, time.perf_counter()


@stands_in("cudaEventQuery")
def poll(event: Handle) -> None:
    device.finish_copies(upto=_objects[event][0])


@stands_in("cudaEventSynchronize")
def wait_for(event: Handle) -> None:
    device.note("wait", "event")
    poll(event)


@stands_in("cudaEventElapsedTime")
def elapsed(out: Address, start: Handle, stop: Handle) -> None:
    store(out, 1000 * (_objects[stop][1] - _objects[start][1]), ctypes.c_float)


@stands_in("cuModuleLoadData")
def load_module(out: Address, source: Text) -> None:
    """The image is the source itself: see `install`."""
    _create(out, source.decode())


@stands_in("cuModuleGetFunction")
def load_kernel(out: Address, module: Handle, name: Text) -> None:
    _scheduler()
    path = toolchain.kernel(_objects[module], name.decode(), device.settings.optimise)
    _create(out, (name.decode(), ctypes.CDLL(path).entry))


@stands_in("cuFuncGetAttribute")
def kernel_attribute(out: Address, which: Int) -> None:
    store(out, _ATTRIBUTES[1] if which == 0 else 0, c_int)  # 0 asks for the most threads


@stands_in("cuLaunchKernel")
def launch(
    kernel: Handle,
    x: Int,
    y: Int,
    z: Int,
    width: Int,
    height: Int,
    depth: Int,
    shared_bytes: Int,
    stream: Handle,
    arguments: Address,
) -> None:
    (name, entry), shapes = _objects[kernel], (x, y, z, width, height, depth)
    if min(shapes) < 1 or max(y, z) > 65535 or width * height * depth > _ATTRIBUTES[1]:
        raise ValueError(f"{name} cannot have the grid and blocks {shapes}")
    flops, order = (ctypes.c_longlong * 2)(), device.settings.reverse
    if not _scheduler()(entry, ctypes.c_void_p(arguments), (c_int * 6)(*shapes), order, flops):
        raise RuntimeError(f"the threads of a block of {name} did not all reach the same barrier")
    device.note("launch", name, stream, blocks=x * y * z, float32=flops[0], float64=flops[1])


@cache
def _scheduler() -> Any:
    # A PyDLL holds the GIL, so that grids run one at a time.
    run_grid = ctypes.PyDLL(str(toolchain.scheduler()), ctypes.RTLD_GLOBAL).run_grid
    run_grid.restype = ctypes.c_bool
    return run_grid
