"""Writers of each format, from its specification. They share no code with the readers."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tarp_gpu import TARPRegressor

N = 42
P = 90
rng = np.random.default_rng(0)
G = rng.binomial(2, 0.4, (N, P)).astype(float)  # allele counts, of which some become NaN below
y = G[:, :4].sum(axis=1) - 3 + rng.normal(size=N) / 2
G[rng.random(G.shape) < 0.05] = np.nan

# The first three would be confused or lost if they were read as numbers.
IDS = ["007", "7", "."] + [f"s{i}" for i in range(3, N)]


def bim_line(chromosome, j):
    """The fields of variant j: chromosome, ID, centimorgans, position, counted allele, other."""
    return [chromosome, f"rs{j}", "0", str(j + 1), "A", "G"]


BIM = [bim_line("X" if j % 2 else "scaffold_12", j) for j in range(P)]
AUTOSOMAL = [bim_line(str(1 + j // 50), j) for j in range(P)]  # for plink2

needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def write_rows(path, rows, gap):
    Path(path).write_text("".join(gap.join(row) + "\n" for row in rows))


def write(prefix, calls=G, bim=BIM, ids=IDS, phenotypes=None, gap="\t"):
    """PLINK 1: two bits a call, and the low bits first."""
    codes = np.select([calls == 2, calls == 1, calls == 0], [0, 2, 3], default=1).T
    padding = -len(calls) % 4
    fours = np.pad(codes, ((0, 0), (0, padding))).reshape(len(codes), -1, 4)
    packed = (fours << [0, 2, 4, 6]).sum(axis=2).astype(np.uint8)
    Path(f"{prefix}.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())

    write_rows(f"{prefix}.bim", bim, gap)

    if phenotypes is None:
        phenotypes = ["-9"] * len(ids)
    fam = []
    for name, phenotype in zip(ids, phenotypes, strict=True):
        fam.append(["f", name, "0", "0", "0", str(phenotype)])
    write_rows(f"{prefix}.fam", fam, gap)
    return prefix


def write_vcf(path, records, samples="a b c", dosage_type="Float"):
    """Each record is "CHROM POS ID REF ALT FORMAT call call ...".

    With no `dosage_type`, the header declares neither DS nor HDS.
    """
    lines = [
        "##fileformat=VCFv4.3",
        "##contig=<ID=1>",
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
    ]
    if dosage_type:
        lines.append(f'##FORMAT=<ID=DS,Number=A,Type={dosage_type},Description="Dosage">')
        lines.append('##FORMAT=<ID=HDS,Number=.,Type=Float,Description="Haploid">')
    lines.append("\t".join(f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {samples}".split()))
    for record in records:
        fields = record.split()
        fields[5:5] = [".", ".", "."]  # QUAL, FILTER and INFO
        lines.append("\t".join(fields))
    Path(path).write_text("\n".join(lines) + "\n")
    return path


def write_dosages(path, dosages):
    """A VCF whose DS fields hold these (N, p) dosages."""
    records = []
    for j, column in enumerate(dosages.T):
        cells = ["." if np.isnan(dosage) else f"{dosage:.6f}" for dosage in column]
        records.append(f"1 {j + 1} rs{j} G A DS {' '.join(cells)}")
    return write_vcf(path, records, " ".join(IDS))


def write_hapmap(path, records, samples="a b c", gap="\t"):
    """Each record is "rs alleles chrom pos call call ..."."""
    header = "rs# alleles chrom pos strand assembly# center protLSID assayLSID panelLSID QCcode"
    rows = [f"{header} {samples}".split()]
    for record in records:
        fields = record.split()
        fields[4:4] = ["+"] + ["NA"] * 6  # from strand to QCcode
        rows.append(fields)
    write_rows(path, rows, gap)
    return path


def plink2(line):
    command = ["plink2", "--threads", "1", "--memory", "640", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def dense(source, columns=slice(None)):
    """The columns as floats, with NaN for a missing call."""
    block = source.read(columns)
    return np.where(block == -127, np.nan, block.astype(float))


def described(variants):
    """The remembered variants as one list for each heading."""
    table = {}
    for block in variants.blocks():
        for heading, cells in block.items():
            table.setdefault(heading, []).extend(cells)
    return table


def fit(X, y, **extra):
    return TARPRegressor(delta=1, n_replicates=8, missing="mean", random_state=0).fit(X, y, **extra)
