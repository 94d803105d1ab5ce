"""The variants of several files, numbered as the columns of X."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tarp_gpu.readers.genotypes.variants.fields import Fields
from tarp_gpu.readers.genotypes.variants.listing import Listing

Map = Callable[[Any, Any], Iterator[Any]]  # like `map`, but perhaps on threads


class Identities(NamedTuple):
    """Hashes of some variants' IDs and of their places, each (k,) uint64."""

    ids: np.ndarray
    places: np.ndarray


@dataclass(frozen=True)
class Catalogue:
    """Listings, one after another."""

    listings: Sequence[Listing]

    @property
    def count(self) -> int:
        return sum(listing.count for listing in self.listings)

    def fields(self) -> Iterator[Fields]:
        """Every variant, some thousands at a time."""
        return (parse() for parse in self._parsers())

    def identities(self, mapper: Map = map) -> Identities:
        """Hashes of every variant's ID, and of its place."""
        ids, places = np.empty((2, self.count), dtype=np.uint64)
        start = 0
        for chunk in mapper(_identify, self._parsers()):
            stop = start + len(chunk.ids)
            ids[start:stop] = chunk.ids
            places[start:stop] = chunk.places
            start = stop
        return Identities(ids=ids, places=places)

    def select(self, columns: np.ndarray, mapper: Map = map) -> np.ndarray:
        """The tidy lines of some columns, given in increasing order, as uint8.

        Columns past the last variant are left out.
        """
        pickers = []
        first = 0
        for listing in self.listings:
            start, stop = np.searchsorted(columns, [first, first + listing.count])
            pickers.extend(listing.pickers(columns[start:stop] - first))
            first += listing.count
        parts = list(mapper(lambda pick: pick(), pickers))
        if not parts:
            return np.empty(0, dtype=np.uint8)
        return np.concatenate(parts)

    def _parsers(self) -> list[Callable[[], Fields]]:
        return [parse for listing in self.listings for parse in listing.parsers()]


def _identify(parse: Callable[[], Fields]) -> Identities:
    fields = parse()
    return Identities(ids=fields.id_keys(), places=fields.place_keys())
