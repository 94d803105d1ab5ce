"""Polygenic scores on simulated cohorts. Each fit has a process, whose memory is its own."""

from __future__ import annotations

import os
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.linear_model import lasso_path
from sklearn.metrics import r2_score, roc_auc_score

from bench.data import coverage
from bench.genome import alone, timed
from bench.report import table
from bench.timing import side_by_side
from tarp_gpu import TARPClassifierCV, TARPRegressorCV, open_plink
from tarp_gpu.backends import open_backend
from tarp_gpu.backends.base import Options
from tarp_gpu.sources.packed import held_width, pack

_TRAITS = ("50 effects", "500 effects", "5,000 unequal effects")
_RUN = 25  # linked variants
_KEPT = 0.9  # the chance that a haplotype's hidden value is that of the variant before

# Independent chains of the widest instruction that multiplies bytes. It prints products a second.
_PEAK = """
#include <immintrin.h>
#include <chrono>
#include <cstdio>
int main() {
#ifdef __AVX512VNNI__
    __m512i sums[12] = {}, x = {};
#define STEP(sum) asm volatile("vpdpbusd %1, %1, %0" : "+v"(sum) : "v"(x))
#else
    __m256i sums[12] = {}, x = {};
#define STEP(sum) asm volatile("vpmaddubsw %1, %0, %0" : "+v"(sum) : "v"(x))
#endif
    const auto began = std::chrono::steady_clock::now();
    for (long i = 0; i < 100000000; ++i) {
#pragma GCC unroll 12
        for (auto& sum : sums) STEP(sum);
    }
    const std::chrono::duration<double> time = std::chrono::steady_clock::now() - began;
    std::printf("%g", 12e8 * sizeof x / time.count());
}
"""


def write_cohort(prefix: Path, n: int, p: int) -> np.ndarray:
    """A .bed of n people. Returns their `_TRAITS` (n, 3), each of which is half genetic."""
    rng = np.random.default_rng(0)
    effects = np.zeros((3, p))
    for own, count in zip(effects, (50, 500, 5000), strict=True):
        sizes = rng.standard_t(2.5, count) if count == 5000 else rng.normal(size=count)
        np.add.at(own, rng.integers(p, size=count), sizes)
    cuts = rng.integers(13, 128, p).astype(np.uint8)  # an allele's frequency, times 256
    effects /= np.sqrt(cuts * (256.0 - cuts))

    # Windows on two pools of random bytes cost far less than fresh draws.
    pool = rng.integers(256, size=2 * n + (1 << 26), dtype=np.uint8)
    changes = np.where(rng.random(len(pool), np.float32) < _KEPT, np.uint8(0), pool[::-1])
    genetic = np.zeros((n, 3))
    with open(f"{prefix}.bed", "wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for j, start in enumerate(rng.integers(1 << 26, size=p)):
            if j % _RUN == 0:
                hidden = pool[start : start + 2 * n].copy()
            hidden ^= changes[start : start + 2 * n]
            alleles = (hidden < cuts[j]).view(np.int8)
            calls = alleles[:n] + alleles[n:]
            bed.write(pack(calls[None]))
            if effects[:, j].any():
                genetic += np.outer(calls, effects[:, j])
    variants = (f"{1 + 2 * j // p} rs{j} 0 {1000 * (j + 1)} A G\n" for j in range(p))
    Path(f"{prefix}.bim").write_text("".join(variants))
    Path(f"{prefix}.fam").write_text("".join(f"S{i} S{i} 0 0 0 -9\n" for i in range(n)))
    return (genetic - genetic.mean(axis=0)) / genetic.std(axis=0) + rng.normal(size=(n, 3))


def _sweep(backend: str, prefix: Path, y: np.ndarray, n: int) -> list[object]:
    X = open_plink(prefix)
    model = TARPRegressorCV(backend=backend, random_state=0)
    seconds, gb = timed(lambda: model.fit(X[:n], y[:n]))
    covered = coverage(model.predict_interval(X[n:], 0.9), y[n:])
    return [seconds, gb, r2_score(y[n:], model.predict(X[n:])), f"{covered:.1%}"]


def _bolt(prefix: Path, y: np.ndarray, n: int) -> list[object]:
    """It also tests each variant, which cannot be turned off."""
    sheet, betas = prefix.with_suffix(".y"), prefix.with_suffix(".betas")
    sheet.write_text("FID IID y\n" + "".join(f"S{i} S{i} {y[i]}\n" for i in range(n)))
    command = f"bolt --bfile={prefix} --phenoFile={sheet} --phenoCol=y --lmm --LDscoresUseChip"
    command += f" --statsFile={prefix}.stats --predBetasFile={betas}"
    # Debian's build is several times as slow with more threads, or if OpenBLAS chooses its kernels.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OPENBLAS_CORETYPE": "Haswell"}
    run = partial(subprocess.run, command.split(), check=True, capture_output=True, env=env)
    seconds, gb = timed(run, resource.RUSAGE_CHILDREN)
    scores = open_plink(prefix)[n:].read(slice(None)) @ np.loadtxt(betas, skiprows=1, usecols=-1)
    return [seconds, gb, r2_score(y[n:], scores - scores.mean() + y[:n].mean()), ""]


def _disease(backend: str, prefix: Path, liability: np.ndarray, n: int) -> list[float]:
    """The lasso is on the 5,000 most correlated variants, and has its best penalty by hindsight."""
    X = open_plink(prefix)
    y = liability > np.quantile(liability, 0.95)
    model = TARPClassifierCV(backend=backend, random_state=0).fit(X[:n], y[:n])
    z = X.read(slice(None)).astype(np.float32)
    z -= z[:n].mean(axis=0)
    z /= np.sqrt(np.einsum("ij,ij->j", z[:n], z[:n]) / n) + 1e-9
    target = (y[:n] - y[:n].mean()).astype(np.float32)
    z = z[:, np.argsort(-abs(target @ z[:n]))[:5000]]
    path = lasso_path(z[:n], target, eps=0.1, alphas=15, tol=1e-3)[1]
    lasso = max(roc_auc_score(y[n:], scores) for scores in (z[n:] @ path).T)
    return [roc_auc_score(y[n:], model.decision_function(X[n:])), lasso]


def _shares_of_peak(folder: Path, n: int, p: int) -> Iterator[list[object]]:
    """On one core, for six folds. Each int32 is four bytes."""
    compiling = ["g++", "-O2", "-march=native", "-xc++", "-", "-o", folder / "peak"]
    subprocess.run(compiling, input=_PEAK.encode(), check=True)
    peak = float(subprocess.check_output(folder / "peak"))
    cpu = open_backend(Options("numpy", n_jobs=1))
    rng = np.random.default_rng(0)
    codes = rng.integers(256, size=(p, held_width(n)), dtype=np.uint8)
    positions = np.arange(p)[None]
    vectors, coef = (rng.integers(2**30, size=(1, 6, k), dtype=np.int32) for k in (n, p))
    products = {
        "X'V": partial(cpu.call_dots, codes, positions, vectors, 0),
        "XU": partial(cpu.call_sums, codes, n, positions, coef, 0),
    }
    for name, seconds in zip(products, side_by_side("numpy", *products.values()), strict=True):
        yield [name, 24 * n * p / seconds / 1e9, 24 * n * p / seconds / peak]


def main(backend: str, quick: bool) -> None:
    header = ["seconds", "resident GB", "test R²", "coverage"]
    n, p, tested = (200, 100, 200) if quick else (10_000, 50_000, 4000)
    run = (lambda job, *arguments: job(*arguments)) if quick else alone
    with tempfile.TemporaryDirectory() as folder:
        prefix = Path(folder, "cohort")
        traits = run(write_cohort, prefix, n + tested, p).T

        def programs() -> Iterator[list[object]]:
            for name, y in zip(_TRAITS, traits, strict=True):
                yield [name, "default sweep", *run(_sweep, backend, prefix, y, n)]
            if shutil.which("bolt") and not quick:
                yield [_TRAITS[2], "BOLT-LMM", *run(_bolt, prefix, traits[2], n)]

        def diseases() -> Iterator[list[object]]:
            for name, y in zip(_TRAITS, traits, strict=True):
                yield [name, *run(_disease, backend, prefix, y, n)]

        def sizes() -> Iterator[list[object]]:
            for people, variants in (n, 2 * p), (10 * n, p // 5), (10 * n, 2 * p):
                y = run(write_cohort, prefix, people + tested, variants)[:, 2]
                yield [f"{people:,}", f"{variants:,}", *run(_sweep, backend, prefix, y, people)]

        table(f"{n:,} x {p:,}", ["trait", "program", *header], programs())
        if quick:
            return
        table("Diseases with 5% cases", ["liability", "AUC", "a lasso's"], diseases())
        rates = _shares_of_peak(Path(folder), n, p)
        table("Products", ["product", "billion bytes multiplied a second", "over the peak"], rates)
        table(_TRAITS[2], ["people", "variants", *header], sizes())
