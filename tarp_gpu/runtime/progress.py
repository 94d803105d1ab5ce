"""Progress bars on stderr."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ABBREVIATED_FROM = 10_000  # a total of at least this is shown as 10.0k


@contextmanager
def progress(label: str, total: int, unit: str, shown: bool) -> Iterator[Callable[[int], object]]:
    """Yields a function that takes the number of units just finished."""
    if not shown:
        yield ignore_progress
        return
    from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no background thread to outlive the fit

    abbreviated = total >= _ABBREVIATED_FROM
    with Bar(total=total, desc=label, unit=f" {unit}", unit_scale=abbreviated) as bar:
        yield bar.update


def ignore_progress(finished: int) -> None:
    """Takes the place of a bar that is not shown."""
