"""The model file: an uncompressed zip of one JSON document and the .npy arrays it refers to.

Nothing in it is code, and `records.py` says what the document may hold.
"""

from __future__ import annotations

import json
import math
import os
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tarp_gpu._version import __version__
from tarp_gpu.estimators.files import atomic_write

FORMAT, VERSION = "tarp_gpu", 1
_DOCUMENT = "model.json"
_ARRAY_KINDS = "biufSUmM"
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


class NewerFormatError(ValueError):
    pass


class ForeignFileError(ValueError):
    pass


def write(
    path: str | os.PathLike[str], build: Callable[[Callable[[np.ndarray], str]], Any]
) -> None:
    """`build(store)` returns the document's content, and `store(array)` names each array."""
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:

        def store(array: np.ndarray) -> str:
            if array.dtype.kind not in _ARRAY_KINDS:
                raise ValueError(f"An array of dtype {array.dtype} cannot be saved.")
            name = f"{len(archive.filelist)}.npy"
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)
            return name

        document = {"format": FORMAT, "version": VERSION, "written_by": __version__, **build(store)}
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document))


class Reader:
    """Checks every claimed size against the file's own before it allocates anything."""

    def __init__(self, file: IO[bytes]) -> None:
        if file.read(2) != b"PK":
            raise ForeignFileError
        self.archive, self.unread = zipfile.ZipFile(file), os.fstat(file.fileno()).st_size
        if _DOCUMENT not in self.archive.namelist():
            raise ForeignFileError
        with self._open(_DOCUMENT) as member:
            self.document = json.load(member)
        if not isinstance(self.document, dict) or self.document.get("format") != FORMAT:
            raise ForeignFileError
        version = self.document["version"]
        if version > VERSION:
            raise NewerFormatError(
                f"its format is version {version}, and this release reads up to {VERSION}"
            )
        if version != VERSION:
            raise ValueError(f"there is no format version {version}")

    def array(self, name: str) -> np.ndarray:
        with self._open(name) as member:
            shape, _, dtype = _HEADER_READERS[npy.read_magic(member)](member)
            held = self.archive.getinfo(name).file_size - member.tell()
            if dtype.kind not in _ARRAY_KINDS or not dtype.itemsize:
                raise ValueError(f"{name} has the dtype {dtype}")
            if math.prod(shape) * dtype.itemsize != held or max(shape, default=0) > 2**40:
                raise ValueError(f"{name} claims the shape {shape} but holds {held} bytes")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)

    def _open(self, name: str) -> IO[bytes]:
        info = self.archive.getinfo(name)
        self.unread -= info.file_size
        if info.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed")
        if self.unread < 0 or info.compress_size != info.file_size:
            raise ValueError(f"{name} claims {info.file_size} bytes, more than the file holds")
        return self.archive.open(info)
