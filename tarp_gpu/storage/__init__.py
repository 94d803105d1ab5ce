"""The model file. `docs/contributing/file-format.md` is its specification.

A file is an archive (`archive.py`) that holds one document. `version_4.py` turns `Contents` into a
document and back, with `ensembles.py`, `posteriors.py`, `profiles.py` and `values.py`.
`disclosure.py` says what a file gives away about the training rows.

Only the newest format version is written or turned into `Contents`. An older document is first
migrated, as in `version_1.py`. So a new version needs a higher `archive.VERSION`, a migration from
the version before it, and a step in `_up_to_date` below.
"""

from __future__ import annotations

import os

from tarp_gpu.messages import warn
from tarp_gpu.storage.archive import explaining, read_archive, write_archive
from tarp_gpu.storage.contents import Contents
from tarp_gpu.storage.disclosure import caution
from tarp_gpu.storage.documents import Document
from tarp_gpu.storage.version_1 import migrate_from_version_1
from tarp_gpu.storage.version_2 import migrate_from_version_2
from tarp_gpu.storage.version_3 import migrate_from_version_3
from tarp_gpu.storage.version_4 import from_document, to_document

__all__ = ["Contents", "read", "write"]


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Save in the newest format version. A save that fails leaves any earlier file whole."""
    document = to_document(contents)
    message = caution(contents.models)
    if message is not None:  # before the write, so that a filter of "error" prevents it
        warn(message)
    write_archive(path, document)


def read(path: str | os.PathLike[str]) -> Contents:
    """Raises ValueError if the file is damaged, is something else, or needs a newer release."""
    with open(path, "rb") as file, explaining(path):
        document = read_archive(file)
        return from_document(_up_to_date(document), version=document["version"])


def _up_to_date(document: Document) -> Document:
    """The same model in the newest format version."""
    version = document["version"]
    if version <= 1:
        document = migrate_from_version_1(document)
    if version <= 2:
        document = migrate_from_version_2(document)
    if version <= 3:
        document = migrate_from_version_3(document)
    return document
