"""The device and the array type of the test double for CuPy.

Arrays wrap NumPy's and refuse what CuPy's refuse. They also refuse what CuPy gets silently wrong:
indices out of range, assignment to a repeated index, and integer matrix products.
"""

import operator
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


class Machine:
    """Counts what a real device would be asked to do."""

    def __init__(self):
        self.reset()

    def reset(self, reverse=False):
        self.reverse = reverse
        self.capacity = self.advertised = 1 << 36
        self.live = {}
        self.device, self.stream, self.raising = 0, None, False
        self.copies = []  # asynchronous ones in flight: the host buffer and what it held
        self.pinned = []
        self.clear_counts()

    def clear_counts(self):
        self.launches, self.syncs = Counter(), Counter()
        self.places = set()  # (device, stream) of every operation
        self.uploads, self.downloads = [], []
        self.refusals = 0

    def launch(self, name):
        self.launches[name] += 1
        self.places.add((self.device, self.stream))

    def synchronise(self, reason, upto=None):
        self.syncs[reason] += 1
        for copy in self.copies[:upto]:
            if copy:
                assert copy[0].tobytes() == copy[1], "a pinned buffer changed while in flight"
                copy.clear()

    def allocate(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) in self.live:
            return
        if sum(self.live.values()) + array.nbytes > self.capacity:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {array.nbytes} bytes")
        self.live[id(array)] = array.nbytes
        weakref.finalize(array, self.live.pop, id(array), None)


machine = Machine()


def wrap(value):
    """Reductions give 0-d arrays, never scalars."""
    return tuple(map(wrap, value)) if isinstance(value, tuple) else ndarray(np.asarray(value))


def unwrap(value):
    if isinstance(value, ndarray):
        assert value.device.id == machine.device, "an array of another device was used"
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def operation(name, function, keywords=""):
    """One launch of a NumPy function, on device operands and with only these keywords."""

    def call(*arguments, **given):
        if unknown := set(given) - set(keywords.split()):
            raise TypeError(f"{name}() got unexpected keywords {unknown}")
        arguments, given = unwrap(arguments), {k: unwrap(v) for k, v in given.items()}
        machine.launch(name)
        with np.errstate(all="ignore"):
            result = function(*arguments, **given)
        return None if result is None else wrap(result)

    call.keywords = keywords.split()
    return call


def _matmul(a, b):
    assert a.dtype.kind == b.dtype.kind == "f", "integer products bypass cuBLAS"
    return a @ b


def _index_arrays(key):
    arrays = [k for k in (key if isinstance(key, tuple) else (key,)) if isinstance(k, np.ndarray)]
    assert all(k.dtype.kind in "iu" for k in arrays), "a boolean index synchronises"
    return arrays


class ndarray:
    __array_ufunc__ = None

    def __init__(self, host, device=None):
        assert host.dtype.kind in "biuf"
        assert host.dtype.isnative
        assert host.dtype.itemsize <= 8
        machine.allocate(host)
        self._host = host
        self.device = device or SimpleNamespace(id=machine.device)
        self.shape, self.dtype, self.ndim = host.shape, host.dtype, host.ndim
        self.strides, self.flags, self.nbytes = host.strides, host.flags, host.nbytes

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __iter__(self):
        raise TypeError("A loop over a device array would launch for each item.")

    def __reduce__(self):
        raise TypeError("A device array was pickled.")

    def __len__(self):
        return len(self._host)

    def _scalar(self):
        machine.synchronise("scalar")
        return self._host.item()

    def __bool__(self):
        return bool(self._scalar())

    def __int__(self):
        return int(self._scalar())

    def __float__(self):
        return float(self._scalar())

    def __getitem__(self, key):
        key = unwrap(key)
        if _index_arrays(key):
            machine.launch("gather")
            return wrap(np.ascontiguousarray(unwrap(self)[key]))
        return ndarray(np.asarray(self._host[key]), self.device)

    def __setitem__(self, key, value):
        key = unwrap(key)
        if arrays := _index_arrays(key):
            flat = np.stack([k.ravel() for k in np.broadcast_arrays(*arrays)])
            assert np.unique(flat, axis=1).shape == flat.shape, "assignment to a repeated index"
        machine.launch("assign")
        unwrap(self)[key] = unwrap(value)

    @property
    def T(self):
        return ndarray(self._host.T, self.device)

    def transpose(self, *axes):
        return ndarray(self._host.transpose(*axes), self.device)

    def reshape(self, *shape):
        assert not any(isinstance(size, ndarray) for size in shape)
        return ndarray(self._host.reshape(*shape), self.device)

    def astype(self, dtype, copy=True):
        if not copy and self.dtype == dtype:
            return self
        return operation("astype", np.ndarray.astype)(self, dtype)

    def get(self):
        machine.synchronise("get")
        machine.downloads.append(self.nbytes)
        return np.array(self._host, order="C")

    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        assert arr.flags.c_contiguous
        assert self.flags.c_contiguous
        assert stream is (machine.stream or DEFAULT_STREAM)
        assert not arr.size or any(np.shares_memory(arr, buffer) for buffer in machine.pinned)
        machine.launch("set")
        machine.copies.append([arr, arr.tobytes()])
        machine.uploads.append(arr.nbytes)
        self._host[...] = arr

    take = operation("take", np.ndarray.take, "axis")
    sum = operation("sum", np.ndarray.sum, "axis keepdims")
    max = operation("max", np.ndarray.max, "axis")
    argmax = operation("argmax", np.ndarray.argmax, "axis")
    any = operation("any", np.ndarray.any, "axis")
    all = operation("all", np.ndarray.all, "axis")
    __matmul__ = operation("matmul", _matmul)
    __hash__ = None


for _name in "add sub mul truediv pow and or iadd isub imul itruediv ipow".split():  # noqa: SIM905
    setattr(ndarray, f"__{_name}__", operation(_name, getattr(operator, f"__{_name}__")))
for _name in ("add", "sub", "mul", "truediv"):
    _swapped = operation(_name, lambda a, b, f=getattr(operator, _name): f(b, a))  # noqa: B008
    setattr(ndarray, f"__r{_name}__", _swapped)
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "invert"):
    setattr(ndarray, f"__{_name}__", operation(_name, getattr(operator, _name)))


class Event:
    def synchronize(self):
        machine.synchronise("event", self.copies)


class Stream:
    def __enter__(self):
        self.outer, machine.stream = machine.stream, self
        return self

    def __exit__(self, *_):
        machine.stream = self.outer

    def record(self, event=None):
        event = event or Event()
        event.copies = len(machine.copies)
        return event

    def synchronize(self):
        machine.synchronise("stream")


DEFAULT_STREAM = Stream()
