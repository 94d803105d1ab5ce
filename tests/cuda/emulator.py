"""Compiles CUDA source with g++ and emulator.h, and launches it on NumPy arrays."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("emulator.h")
SANITIZE = os.environ.get("TARP_SANITIZE") == "1"
UNAVAILABLE = None
if platform.system() != "Linux" or shutil.which("g++") is None:
    UNAVAILABLE = "the CUDA emulator needs Linux and g++"


@cache
def _build_directory():
    return tempfile.TemporaryDirectory(prefix="tarp_emulator_")


@cache
def build(code, expression):
    # The unnamed namespace makes shared arrays file-local, so that AddressSanitizer guards them.
    text = f'#include "{HEADER}"\nnamespace {{\n{code}\n}}\nEXPORT_KERNEL({expression})\n'
    path = Path(_build_directory().name, hashlib.sha256(text.encode()).hexdigest() + ".so")
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", *["-fsanitize=address", "-g"] * SANITIZE]
    command = ["g++", *flags, "-x", "c++", "-", "-o", path]
    done = subprocess.run(command, input=text, text=True, capture_output=True, check=False)
    if done.returncode:
        raise SyntaxError(done.stderr)
    library = ctypes.CDLL(str(path))
    library.launch.restype, library.signature.restype = ctypes.c_bool, ctypes.c_char_p
    return library


def launch(library, blocks, threads, arguments, reverse):
    """Checks the arguments against the signature that the compiler saw."""
    signature = library.signature().decode().split()
    assert len(arguments) == len(signature), f"{len(arguments)} arguments for {signature}"
    assert blocks >= 1
    assert 1 <= threads <= 1024
    values = []
    for declared, argument in zip(signature, arguments, strict=True):
        is_array = isinstance(argument, np.ndarray)
        given = "*" * is_array + np.asarray(argument).dtype.str[1:]
        assert given == declared, f"{given} passed for {declared}"
        assert not is_array or argument.flags.c_contiguous, "a kernel does not see strides"
        values.append(np.array(argument.ctypes.data if is_array else argument))
    pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    met = library.launch(blocks, threads, pointers, reverse)
    assert met, "the threads of a block did not all reach the same barrier"
