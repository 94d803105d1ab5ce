"""How long a job should take on the CPU and on a card, to within about twofold.

The card's figures are estimates. `python -m bench device` prints these times beside measured ones.
"""

from __future__ import annotations

from typing import NamedTuple

LAUNCH_SECONDS = 1.3e-4  # of the host's Python, for one of our kernels, whatever its size
SHARE_OF_PEAK = 0.2  # of a card's float64 rate, that factors and our products reach
START_SECONDS = 1.0  # to import CuPy, start the device and check it

_BUS_BYTES = 5e9  # a second, with the copy into a pinned buffer
_CORE_FLOPS = 2.5e10  # a second, over a whole fit with the compiled kernels
_NUMPY_SLOWNESS = 2  # without those


class Workload(NamedTuple):
    """A job, less the Python that it runs on either backend."""

    flops: float
    launches: int  # on a device
    nbytes: int  # to send there

    def cpu_seconds(self, threads: int, is_compiled: bool) -> float:
        return self.flops / (threads * _CORE_FLOPS) * (1 if is_compiled else _NUMPY_SLOWNESS)

    def device_seconds(self, peak_flops: float) -> float:
        """Once the device has been started. `peak_flops` is its float64 rate."""
        overhead = self.launches * LAUNCH_SECONDS + self.nbytes / _BUS_BYTES
        return overhead + self.flops / (SHARE_OF_PEAK * peak_flops)
