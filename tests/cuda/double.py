"""A strict test double for `cupy` and `cupyx`, whose raw kernels run in the emulator.

It has only the names that the product needs. test_double.py holds them to the installed CuPy's.
"""

from contextlib import contextmanager
from types import ModuleType

import numpy as np
import scipy.linalg

from tests.cuda import double_array, emulator
from tests.cuda.double_array import machine, ndarray, operation, unwrap, wrap

ELEMENTWISE = (
    "abs arcsinh ceil exp floor isfinite isinf log logaddexp maximum minimum rint sinh sqrt"
)
KEYWORDS = dict.fromkeys(ELEMENTWISE.split(), "") | {
    "arange": "dtype",
    "ascontiguousarray": "dtype",
    "broadcast_to": "",
    "clip": "",
    "concatenate": "axis",
    "copyto": "where",
    "cumsum": "",
    "eye": "",
    "full": "dtype",
    "multiply": "out",
    "ones": "dtype",
    "stack": "axis",
    "subtract": "out",
    "where": "",
    "zeros": "dtype",
}


def asarray(a):
    if isinstance(a, ndarray):
        return a
    machine.launch("upload")
    machine.uploads.append(np.asarray(a).nbytes)
    return wrap(np.array(a, order="K"))


def empty(shape, dtype=float):
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = 0xFF  # NaN, or every bit set
    return wrap(array)


def _counting(function):
    """The size of the result is not known until the device has finished."""

    def call(a):
        machine.synchronise(function.__name__)
        return operation(function.__name__, function)(a)

    return call


def cholesky(a):
    machine.launch("cholesky")
    if machine.raising:
        machine.synchronise("info")
    try:
        return wrap(np.linalg.cholesky(unwrap(a)))
    except np.linalg.LinAlgError:
        if machine.raising:
            raise
        return wrap(np.tril(unwrap(a)))


def eigh(a):
    machine.launch("eigh")
    machine.synchronise("info")
    values, vectors = np.linalg.eigh(unwrap(a))
    # Another solver need not choose NumPy's signs.
    return wrap((values, vectors * (-1.0) ** np.arange(a.shape[-1])))


def solve_triangular(a, b, trans=0, lower=False):
    a, b = unwrap(a), unwrap(b)
    assert a.ndim == b.ndim == 3
    assert len(a) == len(b) > 0, "there is no broadcasting"
    assert trans in ("N", "T"), "the batched path mishandles others"
    machine.launch("solve_triangular")
    solved = [
        scipy.linalg.solve_triangular(f, x.astype(a.dtype), trans, lower, check_finite=False).T
        for f, x in zip(a, b, strict=True)
    ]
    return wrap(np.array(solved).transpose(0, 2, 1))  # CuPy's is a transposed view too


@contextmanager
def errstate(*, linalg=None):
    outer, machine.raising = machine.raising, linalg == "raise"
    try:
        yield
    finally:
        machine.raising = outer


def empty_pinned(shape, dtype=float):
    machine.pinned.append(np.empty(shape, dtype))
    return machine.pinned[-1]


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self.code, self.names = code, name_expressions

    def get_function(self, name):
        assert name in self.names
        library = emulator.build(self.code, name)

        def kernel(grid, block, args):
            (blocks,), (threads,) = grid, block
            machine.launch(name)
            emulator.launch(library, blocks, threads, unwrap(args), machine.reverse)

        return kernel


class Device:
    def __init__(self, device):
        self.id = device

    def __enter__(self):
        self.outer, machine.device = machine.device, self.id

    def __exit__(self, *_):
        machine.device = self.outer


class MemoryPool:
    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        machine.synchronise("free")


def _free_and_total():
    return machine.advertised - sum(machine.live.values()), machine.advertised


NAMES = {
    "cupy": {name: operation(name, getattr(np, name), words) for name, words in KEYWORDS.items()}
    | {
        "__version__": "14.0.0",
        "RawModule": RawModule,
        "asarray": asarray,
        "empty": empty,
        "flatnonzero": _counting(np.flatnonzero),
        "get_default_memory_pool": MemoryPool,
        "ndarray": ndarray,
        "nonzero": _counting(np.nonzero),
    },
    "cupy.linalg": {"cholesky": cholesky, "eigh": eigh},
    "cupy.cuda": {
        "Device": Device,
        "Event": double_array.Event,
        "Stream": double_array.Stream,
        "get_current_stream": lambda: machine.stream or double_array.DEFAULT_STREAM,
        "get_elapsed_time": lambda start, end: float("nan"),  # there is no device to time
    },
    "cupy.cuda.memory": {"OutOfMemoryError": double_array.OutOfMemoryError},
    "cupy.cuda.runtime": {
        "driverGetVersion": lambda: 0,
        "getDevice": lambda: machine.device,
        "getDeviceCount": lambda: 2,
        "getDeviceProperties": lambda device: {"name": b"CPU emulator", "major": 0, "minor": 0},
        "memGetInfo": _free_and_total,
        "runtimeGetVersion": lambda: 0,
    },
    "cupyx": {"empty_pinned": empty_pinned, "errstate": errstate},
    "cupyx.scipy": {},
    "cupyx.scipy.linalg": {"solve_triangular": solve_triangular},
}


def modules():
    """Entries for `sys.modules`."""
    made = {name: ModuleType(name) for name in NAMES}
    for name, module in made.items():
        vars(module).update(NAMES[name])
        parent, _, own = name.rpartition(".")
        if parent:
            setattr(made[parent], own, module)
    return made
