"""Writers of each format, from its specification. They share no code with the readers."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tarp_gpu import TARPRegressor

N, P = 42, 90
rng = np.random.default_rng(0)
G = rng.binomial(2, 0.4, (N, P)).astype(float)
y = G[:, :4].sum(axis=1) - 3 + rng.normal(size=N) / 2
G[rng.random(G.shape) < 0.05] = np.nan
IDS = ["007", "7", ".", *(f"s{i}" for i in range(3, N))]
BIM = [["X" if j % 2 else "scaffold_12", f"rs{j}", "0", str(j + 1), "A", "G"] for j in range(P)]
AUTOSOMAL = [[str(1 + j // 50), f"rs{j}", "0", str(j + 1), "A", "G"] for j in range(P)]

needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def write(prefix, calls=G, bim=BIM, ids=IDS, phenotypes=None, gap="\t"):
    """PLINK 1: two bits a call, and the low bits first."""
    codes = np.select([calls == 2, calls == 1, calls == 0], [0, 2, 3], default=1).T
    codes = np.pad(codes, ((0, 0), (0, -len(calls) % 4))).reshape(len(codes), -1, 4)
    packed = (codes << [0, 2, 4, 6]).sum(axis=2).astype(np.uint8)
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    Path(f"{prefix}.bim").write_text("".join(gap.join(line) + "\n" for line in bim))
    values = ["-9"] * len(ids) if phenotypes is None else phenotypes
    fam = [["f", name, "0", "0", "0", str(value)] for name, value in zip(ids, values, strict=True)]
    Path(f"{prefix}.fam").write_text("".join(gap.join(line) + "\n" for line in fam))
    return prefix


def write_vcf(path, records, samples="a b c", dosage_type="Float"):
    """Each record is "CHROM POS ID REF ALT FORMAT call call ..."."""
    lines = [
        "##fileformat=VCFv4.3",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        *[f'##FORMAT=<ID=DS,Number=A,Type={dosage_type},Description="Dosage">'] * bool(dosage_type),
        *['##FORMAT=<ID=HDS,Number=.,Type=Float,Description="Haploid">'] * bool(dosage_type),
        "\t".join(f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}".split()),
        *(
            "\t".join([*fields[:5], ".", ".", ".", *fields[5:]])
            for fields in map(str.split, records)
        ),
    ]
    Path(path).write_text("\n".join(lines) + "\n")
    return path


def write_dosages(path, dosages):
    records = [
        f"1 {j + 1} rs{j} G A DS " + " ".join(f"{d:.6f}" if d == d else "." for d in column)
        for j, column in enumerate(dosages.T)
    ]
    return write_vcf(path, records, " ".join(IDS))


def write_hapmap(path, records, samples="a b c", gap="\t"):
    """Each record is "rs alleles chrom pos call call ..."."""
    header = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
    rows = [[*fields[:4], "+", *["NA"] * 6, *fields[4:]] for fields in map(str.split, records)]
    lines = [gap.join(row) + "\n" for row in [f"{header} {samples}".split(), *rows]]
    Path(path).write_text("".join(lines))
    return path


def plink2(line):
    command = ["plink2", "--threads", "1", "--memory", "640", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def dense(source, columns=slice(None)):
    block = source.read(columns)
    return np.where(block == -127, np.nan, block.astype(float))


def described(variants):
    blocks = list(variants.blocks())
    return {key: [cell for block in blocks for cell in block[key]] for key in blocks[0]}


def fit(X, y, **extra):
    return TARPRegressor(delta=1, n_replicates=8, missing="mean", random_state=0).fit(X, y, **extra)
