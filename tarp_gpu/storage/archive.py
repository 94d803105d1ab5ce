"""The container: an uncompressed zip of one JSON document and the .npy arrays that it names."""

from __future__ import annotations

import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tarp_gpu._version import __version__
from tarp_gpu.storage.documents import ARRAY_KINDS, Document
from tarp_gpu.storage.files import atomic_write

FORMAT = "tarp_gpu"
VERSION = 4  # the format version that this release writes, and the newest that it reads

_DOCUMENT_NAME = "model.json"
_ZIP_SIGNATURE = b"PK"
_NPY_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
# An array with an empty axis holds no bytes, so the file's size does not bound its other axes.
_MAX_AXIS_LENGTH = 2**40
# A member costs 250 bytes and 0.1 ms, so the small arrays of more traits share one for each dtype.
_MOST_UNPOOLED_TRAITS = 20
_LARGEST_POOLED = 4096  # entries


class _NewerFormatError(ValueError):
    """Its argument is the file's format version."""


class _ForeignFileError(ValueError):
    """The file is not a model file at all."""


def write_archive(path: str | os.PathLike[str], document: Document) -> None:
    """Write the document under a header. An array that is in it twice is written once."""
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    namer = _ArrayNamer(pools=len(document["traits"]) > _MOST_UNPOOLED_TRAITS)
    text = json.dumps(header | document, default=namer.as_json)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in namer.members():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT_NAME), text)


class _ArrayNamer:
    """Collects a document's arrays, numbered in the order in which the JSON meets them."""

    def __init__(self, pools: bool) -> None:
        self._largest_pooled = _LARGEST_POOLED if pools else -1
        self._arrays: dict[str, list[np.ndarray]] = {}  # by the member's name
        self._sizes: dict[str, int] = {}  # of the pools so far
        self._references: dict[int, dict[str, Any]] = {}

    def as_json(self, value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if id(value) not in self._references:
            name = f"{len(self._arrays)}.npy"
            reference: dict[str, Any] = {"array": name}
            if value.size <= self._largest_pooled:
                name = f"{value.dtype.str[1:]}.npy"
                start = self._sizes.get(name, 0)
                self._sizes[name] = start + value.size
                reference = {"array": [name, start, *value.shape]}
            self._arrays.setdefault(name, []).append(value)
            self._references[id(value)] = reference
        return self._references[id(value)]

    def members(self) -> Iterator[tuple[str, np.ndarray]]:
        for name, arrays in self._arrays.items():
            yield name, np.concatenate(arrays, axis=None) if name in self._sizes else arrays[0]


def read_archive(file: IO[bytes]) -> Document:
    """The document and its header, with the arrays in their places."""
    if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
        raise _ForeignFileError
    members = _Members(file)
    if _DOCUMENT_NAME not in members.archive.namelist():
        raise _ForeignFileError
    with members.open(_DOCUMENT_NAME) as member:
        text = member.read()
    # The text is parsed twice, so that no array is read from a foreign or newer file.
    _check_header(json.loads(text))
    return json.loads(text, object_hook=members.resolve)


def _check_header(header: Any) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _ForeignFileError
    version = header["version"]
    if version > VERSION:
        raise _NewerFormatError(version)
    if version not in range(1, VERSION + 1):
        raise ValueError(f"there is no format version {version}")


@contextmanager
def explaining(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever goes wrong in reading becomes a ValueError that names the file."""
    try:
        yield
    except _ForeignFileError:
        raise ValueError(f"{path} is not a tarp_gpu model file.") from None
    except _NewerFormatError as error:
        raise ValueError(
            f"{path} needs a newer tarp_gpu: its format is version {error}, and this release "
            f"reads up to {VERSION}."
        ) from None
    except (MemoryError, ImportError):  # these are faults of the machine, and not of the file
        raise
    except Exception as error:  # Damage can surface as nearly any error of zip, JSON or NumPy.
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}.") from error


class _Members:
    """Checks every claimed size against the file's own before it allocates anything."""

    def __init__(self, file: IO[bytes]) -> None:
        self.archive = zipfile.ZipFile(file)
        self._unclaimed_bytes = os.fstat(file.fileno()).st_size
        self._arrays_by_name: dict[str, np.ndarray] = {}

    def resolve(self, json_object: dict[str, Any]) -> Any:
        """The array that {"array": NAME} stands for. Any other object stays as it is."""
        if json_object.keys() != {"array"}:
            return json_object
        name = json_object["array"]
        if isinstance(name, list):
            name, start, *shape = name
            return self.resolve({"array": name})[start : start + math.prod(shape)].reshape(shape)
        if name not in self._arrays_by_name:
            self._arrays_by_name[name] = self._read_array(name)
        return self._arrays_by_name[name]

    def open(self, name: str) -> IO[bytes]:
        """The members that are opened may not together claim more bytes than the file has."""
        info = self.archive.getinfo(name)
        self._unclaimed_bytes -= info.file_size
        if info.compress_type != zipfile.ZIP_STORED:
            raise ValueError(f"{name} is compressed")
        if self._unclaimed_bytes < 0 or info.compress_size != info.file_size:
            raise ValueError(f"{name} claims {info.file_size} bytes, more than the file holds")
        return self.archive.open(info)

    def _read_array(self, name: str) -> np.ndarray:
        with self.open(name) as member:
            read_header = _NPY_HEADER_READERS[npy.read_magic(member)]
            shape, _, dtype = read_header(member)
            if dtype.kind not in ARRAY_KINDS or not dtype.itemsize:
                raise ValueError(f"{name} has the dtype {dtype}")
            claimed_bytes = math.prod(shape) * dtype.itemsize
            held_bytes = self.archive.getinfo(name).file_size - member.tell()
            if claimed_bytes != held_bytes or max(shape, default=0) > _MAX_AXIS_LENGTH:
                raise ValueError(f"{name} claims the shape {shape} but holds {held_bytes} bytes")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
