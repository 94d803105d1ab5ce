"""The public data sets, which are not part of the repository, and their standard splits."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tarp_gpu.datasets import make_scheme

SHARED = Path(os.environ.get("TARP_SHARED", Path(__file__).parents[2] / "shared"))
ABSENT = None if (SHARED / "data").is_dir() else "set TARP_SHARED to the folder of public data"
# Each with its number of splits.
REGRESSION_SETS = dict.fromkeys(["eye", "riboflavin", "gasoline", "wheat"], 15)
REGRESSION_SETS |= dict.fromkeys(["rice", "mash", "toxicity", "brain"], 8)
REGRESSION_SETS |= dict.fromkeys(["retention", "nugent", "cassava", "gdsc"], 8)
TALL_SETS = ("soynam", "melting", "citeseq")
REGRESSION_SETS |= dict.fromkeys(TALL_SETS, 1)
PEERS = ("ridge", "enet", "lasso", "pls", "glmnet", "spareg", "bayesb")
CLASSIFICATION_SETS = ("golub", "alon", "singh", "khan", "pcmac")
# Each is a scheme, n and p.
SIMULATIONS = {
    "Scheme I": (1, 200, 2000),
    "Scheme II": (2, 200, 10_000),
    "Scheme III": (3, 200, 5000),
    "Scheme IV": (4, 200, 10_000),
    "pure noise": (0, 150, 20_000),
}

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # X, y, new X, new y


def load(name: str) -> tuple[np.ndarray, np.ndarray]:
    with np.load(SHARED / "data" / f"{name}.npz") as data:
        return data["X"].astype(np.float64), data["y"]


def splits(name: str, count: int | None = None, n: int | None = None) -> Iterator[Split]:
    """A set's standard splits. A tall set uses more rows."""
    limits = {"most_trained": 2000, "most_tested": 1500} if name in TALL_SETS else {}
    return random_splits(*load(name), count or REGRESSION_SETS.get(name, 15), n, **limits)


def random_splits(
    X: np.ndarray,
    y: np.ndarray,
    count: int,
    n: int | None = None,
    most_trained: int = 250,
    most_tested: int = 400,
) -> Iterator[Split]:
    """Each trains on n rows, or else on three quarters, and tests on the next."""
    n = n or min(int(0.75 * len(y)), most_trained)
    for seed in range(count):
        order = np.random.RandomState(seed).permutation(len(y))
        train = order[:n]
        test = order[n : n + most_tested]
        yield X[train], y[train], X[test], y[test]


def best_peer(name: str, nonlinear: bool = False) -> tuple[float, str]:
    """The least error, over the training mean's, that another program has on these splits."""
    errors: dict[str, str] = {}
    for path in (SHARED / "reference").glob("peers*.csv"):
        with open(path) as file:
            row = next((row for row in csv.DictReader(file) if row["data"] == name), {})
        errors |= {peer: error for peer, error in row.items() if error}  # empty where not run
    peers = (*PEERS, "kernel") if nonlinear else PEERS
    return min((float(errors[peer]), peer) for peer in peers if peer in errors)


def simulations(scheme: int, n: int, p: int, count: int, n_new: int = 300) -> Iterator[Split]:
    """Scheme 0 is pure noise."""
    for seed in range(count):
        if scheme:
            X, y, _ = make_scheme(scheme, n + n_new, p, random_state=seed)
        else:
            rng = np.random.default_rng(seed)
            X, y = rng.standard_normal((n + n_new, p)), rng.standard_normal(n + n_new)
        yield X[:n], y[:n], X[n:], y[n:]


def counts(scheme: int, n: int, p: int, seed: int, log_mean: float = 1.0) -> Split:
    """Poisson counts whose log rate is a scheme's signal, scaled to sd 0.7."""
    X, _, coef = make_scheme(scheme, n + 300, p, random_state=seed)
    signal = X @ coef
    y = np.random.default_rng(seed).poisson(np.exp(log_mean + 0.7 * signal / signal.std()))
    return X[:n], y[:n], X[n:], y[n:]


def coverage(ends: np.ndarray, y: np.ndarray) -> float:
    return float(np.mean((ends[:, 0] <= y) & (y <= ends[:, 1])))


def write_plink(prefix: Path, n: int, p: int, seed: int = 0) -> None:
    """Random genotypes in runs of linked variants, with 1% of calls missing, written in blocks."""
    rng, width = np.random.default_rng(seed), (n + 3) // 4
    block = min(100_000, 10 * max(1, 1_200_000 // width))
    # Decoding 4 billion calls is the job being timed, so making them must cost far less: bytes are
    # drawn whole, from tables of four calls at each of 16 allele frequencies.
    frequencies = np.linspace(0.05, 0.5, 16)[:, None, None]
    calls = np.array([3, 2, 0])[rng.binomial(2, frequencies, (16, 4096, 4))]
    calls[rng.random(calls.shape) < 0.01] = 1
    tables = (calls << [0, 2, 4, 6]).sum(axis=2).astype(np.uint8)
    with open(f"{prefix}.bed", "wb") as bed, open(f"{prefix}.bim", "w") as bim:
        bed.write(b"\x6c\x1b\x01")
        for start in range(0, p, block):
            size = min(block, p - start)
            runs = np.arange(size) // 10
            common = rng.integers(4096, size=(runs[-1] + 1, width), dtype=np.uint16)[runs]
            own = rng.integers(8192, size=(size, width), dtype=np.uint16)
            bed.write(tables[runs[:, None] % 16, np.where(own < 4096, own, common)].tobytes())
            bim.writelines(f"1\trs{j}\t0\t{j + 1}\tA\tG\n" for j in range(start, start + size))
    Path(f"{prefix}.fam").write_text("".join(f"F{i} S{i} 0 0 0 -9\n" for i in range(n)))
