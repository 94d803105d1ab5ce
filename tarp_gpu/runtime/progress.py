"""Progress bars on stderr."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ABBREVIATED_FROM = 10_000  # a total of at least this is shown as 10.0k
_SHARE_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}]"
_STEPS_OF_A_SHARE = 1000
# Work may outlast its estimate. Past this share of that, its bar slows down, and never fills.
_TRUSTED_SHARE = 0.8


@contextmanager
def progress(
    label: str, total: int, unit: str, shown: bool, **options: object
) -> Iterator[Callable[[int], object]]:
    """Yields a function that takes the number of units just finished."""
    if not shown:
        yield ignore_progress
        return
    from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no background thread to outlive the fit

    abbreviated = total >= _ABBREVIATED_FROM
    with Bar(total=total, desc=label, unit=f" {unit}", unit_scale=abbreviated, **options) as bar:
        yield bar.update


@contextmanager
def share_done(label: str, expected: float, shown: bool) -> Iterator[Meter]:
    """A bar without units, for work whose amount is only an estimate."""
    # The time left comes from the mean rate, as the work is reported in uneven pieces.
    options = {"bar_format": _SHARE_FORMAT, "smoothing": 0, "miniters": 1}
    with progress(label, _STEPS_OF_A_SHARE, "", shown, **options) as tick:
        share = 0.0

        def move(further: float) -> None:
            nonlocal share
            before = round(share * _STEPS_OF_A_SHARE)
            share += further
            tick(round(share * _STEPS_OF_A_SHARE) - before)

        meter = Meter(move, expected)
        yield meter
        meter.finish()


class Meter:
    """Some work, in any unit. Threads may share it."""

    def __init__(
        self, move: Callable[[float], object], expected: float, is_exact: bool = True
    ) -> None:
        self._move = move  # takes the further share of this work that is done
        self._expected = expected
        self._is_exact = is_exact
        self._done = 0.0
        self._share = 0.0
        self._lock = threading.Lock()

    @classmethod
    def unseen(cls) -> Meter:
        return cls(lambda share: None, 1.0)

    def expect(self, amount: float) -> None:
        """Before it starts: the work is exactly this much, in a unit of the caller's choice."""
        self._expected = amount
        self._is_exact = True

    def advance(self, amount: float) -> None:
        with self._lock:
            self._done += amount
            share = self._done / self._expected
            if not self._is_exact and share > _TRUSTED_SHARE:
                spare = 1 - _TRUSTED_SHARE
                share = 1 - spare**2 / (share - _TRUSTED_SHARE + spare)
            self._reach(min(share, 1.0))

    @contextmanager
    def part(self, amount: float) -> Iterator[Meter]:
        """A meter for about this much of the work, all of which counts as done at its end."""
        part = Meter(lambda share: self.advance(share * amount), amount, is_exact=False)
        yield part
        part.finish()

    def finish(self) -> None:
        with self._lock:
            self._reach(1.0)

    def _reach(self, share: float) -> None:
        if share > self._share:
            self._move(share - self._share)
            self._share = share


def ignore_progress(finished: int) -> None:
    """Takes the place of a bar that is not shown."""
