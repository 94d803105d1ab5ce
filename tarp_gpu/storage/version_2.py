"""Format version 2, as version 3. Such a model has no profile, so it gives its old numbers."""

from __future__ import annotations

from tarp_gpu.storage.documents import Document

_ADDED_TO_A_TRAIT = ("profile", "widths")


def migrate_from_version_2(document: Document) -> Document:
    traits = [trait | dict.fromkeys(_ADDED_TO_A_TRAIT) for trait in document["traits"]]
    return document | {"version": 3, "traits": traits}
