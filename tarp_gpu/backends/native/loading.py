"""Finding the widest build of the kernels that this processor runs and these sources describe."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from tarp_gpu.backends.native import build


class Builds(NamedTuple):
    modules: dict[str, ModuleType]  # by width, narrowest first
    obstacle: str  # why the next wider one cannot be used, or "" if the processor has none


class _Choice(NamedTuple):
    module: ModuleType | None
    description: str


def kernels() -> ModuleType | None:
    """The module to use, or None if NumPy is to do the work."""
    return _choose().module


def describe() -> str:
    """Which CPU kernels run, and if none do, why."""
    return _choose().description


def _choose() -> _Choice:
    allowed = build.allowed_widths()
    if not allowed:
        return _Choice(None, "plain NumPy, because TARP_GPU_NATIVE=0")
    modules, obstacle = usable()
    if not modules:
        advice = f"To build them: python {build.__file__}"
        return _Choice(None, f"plain NumPy, because {obstacle}. {advice}")
    widths = [width for width in allowed if width in modules]
    widest = widths[-1]
    return _Choice(modules[widest], f"compiled ({widest})")


@cache
def usable() -> Builds:
    """The compiled modules that load, match their sources, and run on this processor."""
    modules: dict[str, ModuleType] = {}
    for width in build.WIDTHS:
        try:
            module = import_module(f"{__package__}._{width}")
            is_current = module.fingerprint == f"sha{build.fingerprint()}"
        except ModuleNotFoundError:
            return Builds(modules, "the kernels were not compiled at install")
        except (ImportError, OSError) as error:
            return Builds(modules, f"the compiled kernels do not load ({error})")
        if not is_current:
            return Builds(modules, "the compiled kernels are older than their sources")
        modules[width] = module
        # Even to import a wider one could be an illegal instruction.
        if module.widest() == width:
            break
    return Builds(modules, obstacle="")
