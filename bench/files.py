"""What reading files costs. Each job has a process, whose peak memory is its own (on Linux)."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.data import write_plink
from bench.report import table
from tarp_gpu import open_vcf

_COST = """
import time
print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
_COMMAND = "import sys; from tarp_gpu.cli import main; assert main(sys.argv[1:]) == 0"
_HELP = "from tarp_gpu.cli.arguments import make_parser; make_parser().print_help()"
_IMPORT = "from tarp_gpu import TARPRegressor"
_PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1])"
_FIT = """
import sys, numpy, sklearn, tarp_gpu
sklearn.set_config(working_memory=int(sys.argv[2]))
X = tarp_gpu.open_plink(sys.argv[1])
y = numpy.random.default_rng(0).normal(size=len(X))
tarp_gpu.TARPRegressor(n_replicates=10, calibration_cv=None, backend=sys.argv[3]).fit(X, y)
"""
SAMPLES, BUDGET = 450, 64


def _alone(code: str, *arguments: object) -> tuple[float, float, float]:
    """Seconds and CPU seconds, with Python's start, and the peak resident MiB."""
    command = [sys.executable, "-c", code + _COST, *map(str, arguments)]
    began = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    busy, peak = map(float, done.stdout.split()[-2:])
    return time.perf_counter() - began, busy, peak / 1024


def _plink2(*options: object) -> None:
    subprocess.run(
        ["plink2", "--memory", "2000", *map(str, options)], check=True, capture_output=True
    )


def _write_csv(path: Path, n: int, p: int) -> None:
    rng = np.random.default_rng(0)
    spelled = np.array([f"{value:.4f}" for value in rng.normal(size=1 << 14)], dtype=object)
    with path.open("w") as file:
        print("sample", *(f"g{j}" for j in range(p)), "y", sep=",", file=file)
        for i in range(n):
            print(f"s{i}", ",".join(rng.choice(spelled, p + 1).tolist()), sep=",", file=file)


def _csv(folder: Path, n: int, p: int, backend: str) -> None:
    _write_csv(folder / "x.csv", n, p)
    fit = ["fit", folder / "x.csv", "--target", "y", "--backend", backend, "-o", folder / "m.tarp"]
    fit.append("--sweep")
    costs = {
        "`--help`": _alone(_HELP),
        "importing the estimators": _alone(_IMPORT),
        "pandas' `read_csv`": _alone(_PANDAS, folder / "x.csv"),
        "`fit --sweep`": _alone(_COMMAND, *fit),
        "the same, with `--report`": _alone(_COMMAND, *fit, "--report", folder / "m.html"),
    }
    table(
        f"A {n} x {p:,} CSV with four decimals",
        ["job", "seconds", "CPU seconds", "MiB"],
        ([name, *cost] for name, cost in costs.items()),
    )


def _pgen(folder: Path, p: int, backend: str) -> Iterator[list[object]]:
    write_plink(folder / "g", SAMPLES, p)
    _plink2("--bfile", folder / "g", "--make-pgen", "--out", folder / "h")
    _plink2("--dummy", SAMPLES, p // 2, "dosage-freq=0.2", "--seed", 0, "--out", folder / "d")
    idle = _alone(_IMPORT)[2]
    for name, file, width in ((".bed", "g", p), (".pgen", "h", p), ("with dosages", "d", p // 2)):
        seconds, _, peak = _alone(_FIT, folder / file, BUDGET, backend)
        yield [name, f"{width:,}", seconds, peak - idle, round(SAMPLES * width * 8 / 2**20)]


def _vcf(folder: Path, p: int) -> Iterator[list[object]]:
    from cyvcf2 import VCF

    write_plink(folder / "v", SAMPLES, p)
    for name, options in (("v.vcf.gz", ["vcf", "bgz"]), ("v.bcf", ["bcf"])):
        _plink2("--bfile", folder / "v", "--export", *options, "--out", folder / "v")
        began = time.process_time()
        for record in VCF(str(folder / name)):
            record.genotype.array()
        theirs = time.process_time() - began
        open_vcf(folder / name)
        ours = time.process_time() - began - theirs
        yield [name[1:], theirs, ours, ours / theirs]


def main(backend: str, quick: bool) -> None:
    scale = 1000 if quick else 1
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _csv(folder, 200, 100_000 // scale, backend)
        table(
            f"Ten replicates on {SAMPLES} samples, with working_memory={BUDGET}",
            ["file", "variants", "seconds", "MiB beyond the import", "MiB of X as float64"],
            _pgen(folder, 400_000 // scale, backend),
        )
        table(
            f"Reading the calls of {SAMPLES} x {50_000 // scale:,} genotypes, in CPU seconds",
            ["file", "cyvcf2 alone", "open_vcf", "ratio"],
            _vcf(folder, 50_000 // scale),
        )
