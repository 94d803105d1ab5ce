"""Format version 3, as version 4. Its kernels have no limit, so they give their old numbers."""

from __future__ import annotations

from tarp_gpu.storage.documents import Document


def migrate_from_version_3(document: Document) -> Document:
    return document | {"traits": [_convert_trait(trait) for trait in document["traits"]]}


def _convert_trait(trait: Document) -> Document:
    return trait | {"kernels": [kernel | {"limit": None} for kernel in trait["kernels"]]}
