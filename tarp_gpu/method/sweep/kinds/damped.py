"""Ridge regression in which rare and spiky columns count for less.

It suits fingerprints, single-cell counts and rare variants.
"""

from __future__ import annotations

from tarp_gpu.method.sweep.kinds.ridge import Ridge


class Damped(Ridge):
    is_damped = True


KIND = Damped
