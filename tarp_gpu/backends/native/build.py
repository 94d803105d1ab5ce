"""Compiles the kernels, once for each vector width. setup.py runs this file without the package.

`python build.py` builds them in place, with the compiler in CXX and any further flags in CXXFLAGS.
"""

from __future__ import annotations

import hashlib
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_HERE = Path(__file__).resolve().parent
_STREAM_HEADER = _HERE.parents[1] / "cuda_kernels" / "stream.cuh"
_AVX2 = "-mavx2 -mfma -mbmi -mbmi2"
# Each build's further flags, narrowest first. Those that have any are for x86-64.
WIDTHS = {
    "portable": "",
    "avx2": _AVX2,
    "avx512": f"{_AVX2} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512",
}
# No -ffast-math: the kernels count on NaN, and on sums in the order in which they are written.
_FLAGS = (
    "-std=c++17 -O2 -ftree-vectorize -ffp-contract=fast -fno-math-errno -fno-trapping-math "
    "-fno-strict-aliasing -shared -fPIC -fvisibility=hidden"
)


def allowed_widths() -> list[str]:
    """The widths to build or load. TARP_GPU_NATIVE is 0 for none, or names the widest."""
    widths = list(WIDTHS)
    wanted = os.environ.get("TARP_GPU_NATIVE", "").strip().lower()
    if wanted == "0":
        return []
    if wanted in ("", "1"):
        return widths
    if wanted not in widths:
        choices = ", ".join(["0", "1", *widths])
        raise ValueError(f"TARP_GPU_NATIVE must be one of {choices}, not {wanted!r}.")
    return widths[: widths.index(wanted) + 1]


def fingerprint() -> str:
    """A digest of the C++. Each module carries the one that it was built from."""
    headers = sorted(_HERE.glob("src/*.h"))
    digest = hashlib.sha256()
    for file in [_STREAM_HEADER, _HERE / "src" / "module.cpp", *headers]:
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _command(width: str, target: Path) -> list[str]:
    command = shlex.split(os.environ.get("CXX") or "c++")
    command += _FLAGS.split()
    command += WIDTHS[width].split()
    command += [f"-DMODULE=_{width}", f"-DFINGERPRINT=sha{fingerprint()}"]
    if sys.platform == "darwin":  # Python's own symbols are found when the module is loaded
        command += ["-undefined", "dynamic_lookup"]
    command.append(f"-I{_STREAM_HEADER.parent}")
    command.append(f"-I{sysconfig.get_path('include')}")
    command.append(f"-I{sysconfig.get_path('platinclude')}")
    command += shlex.split(os.environ.get("CXXFLAGS", ""))
    command += [str(_HERE / "src" / "module.cpp"), "-o", str(target)]
    return command


def _compile(width: str, target: Path) -> bool:
    """Whether it worked. If not, nothing is left at `target`, and the compiler has said why."""
    target.unlink(missing_ok=True)
    if width not in allowed_widths():
        return False
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    if WIDTHS[width] and not is_x86:
        return False
    command = _command(width, target)
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        return subprocess.run(command, check=False).returncode == 0
    except OSError as error:
        print(f"No C++ compiler: {error}", file=sys.stderr)
        return False


def compile_all(targets: dict[str, Path]) -> list[str]:
    """Build each width at its path, all at once. Returns the widths that were built."""
    with ThreadPoolExecutor() as pool:
        builds = {width: pool.submit(_compile, width, path) for width, path in targets.items()}
        return [width for width, build in builds.items() if build.result()]


if __name__ == "__main__":
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    built = compile_all({width: _HERE / f"_{width}{suffix}" for width in WIDTHS})
    print("Built:", ", ".join(built) or "nothing")
    sys.exit(0 if built else 1)
