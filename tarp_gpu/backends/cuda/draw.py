"""Launches draw.cu: one kernel marks the columns that are kept, and a second compacts them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tarp_gpu.backends import stream
from tarp_gpu.backends.base import Drawn, Screens
from tarp_gpu.backends.cuda.bus import Bus
from tarp_gpu.backends.cuda.kernels import COMPACT, MARK, tiles
from tarp_gpu.sources.base import Array

_WORD_COST = 100  # of drawing a word of bits, in flops or what takes as long
_MARKS_PER_WORD = 32  # `mark` sets one bit of a uint32 for each column that is kept


class Draws(NamedTuple):
    """The struct of draw.cu. See `Screens`."""

    utilities: Array
    candidates: Array | None
    rows: Array
    peaks: Array
    powers: Array
    counts: Array
    keys: Array
    p: int
    first: int
    screens: int
    groups: int  # of the candidates


def draw(
    bus: Bus, utilities: Array, first: int, screens: Screens, candidates: Array | None
) -> Drawn:
    """See `Backend.draw`."""
    xp = bus.xp
    p = utilities.shape[1]
    rows = int(stream.groups(screens.counts).sum())
    column_cost = _WORD_COST * rows
    (draws,) = bus.send_structs(_draws_struct(bus, utilities, first, screens, candidates))

    # `mark` has three outputs. In one array, they take one fill and one download.
    threads = MARK.constant("THREADS")
    n_blocks = tiles(p, threads)
    totals_start = rows * stream.GROUP
    marks_start = totals_start + n_blocks
    tallies = xp.zeros(marks_start + n_blocks * (threads // _MARKS_PER_WORD), dtype=np.uint32)
    sizes = tallies[:totals_start]
    totals = tallies[totals_start:marks_start]
    marks = tallies[marks_start:]
    MARK.launch_threads(p, column_cost, draws=draws, sizes=sizes, kept=marks, totals=totals)

    (host_tallies,) = bus.fetch([tallies])
    is_kept = np.unpackbits(host_tallies[marks_start:].view(np.uint8), bitorder="little").view(bool)
    columns = np.flatnonzero(is_kept) + np.int64(first)

    width = len(columns)
    device_columns = xp.empty(width, np.int64)
    bits = xp.empty((rows, width), np.uint32)
    COMPACT.launch_threads(
        p,
        column_cost,
        draws=draws,
        kept=marks,
        totals=totals,
        width=width,
        columns=device_columns,
        bits=bits,
    )
    bus.remember(columns, device_columns)
    return Drawn(columns, bits, sizes=host_tallies[:totals_start].astype(np.int64))


def _draws_struct(
    bus: Bus, utilities: Array, first: int, screens: Screens, candidates: Array | None
) -> Draws:
    """With the screens' arrays still on the host."""
    groups = 0
    # Candidates with a stride of 0 are one word of ones, which rules nothing out.
    if candidates is not None and candidates.strides[2]:
        groups = candidates.shape[1]
    covers_all_groups = groups >= len(screens.keys)
    candidates = bus.xp.ascontiguousarray(candidates) if covers_all_groups else None
    return Draws(
        utilities=bus.xp.ascontiguousarray(utilities, dtype=np.float64),
        candidates=candidates,
        rows=screens.rows.astype(np.int32),
        peaks=screens.peaks.astype(np.float64),
        powers=screens.powers.astype(np.float64),
        counts=screens.counts.astype(np.int32),
        keys=screens.keys,
        p=utilities.shape[1],
        first=first,
        screens=len(screens.rows),
        groups=groups,
    )
