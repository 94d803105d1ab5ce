"""A .psam or .fam is split as plink2 splits it, unless a spreadsheet or R has saved it."""

from pathlib import Path

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from tarp_gpu.readers.sample_files import read_phenotypes, read_samples
from tests.readers.genotypes.files import G, needs_plink2, plink2, write

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ODD_IDS = [
    ["a,b", "c,d", "e,f"],
    ["a;1", "b|2", "1,234"],
    ['"a', 'b"', "c"],
    ['5"pot', '"b"', "O'Neil"],
    ['a\\"', '""', "b\N{NO-BREAK SPACE}c"],
]


def read(name, text, trait=None):
    path = Path(name)
    path.write_text(text, encoding="utf-8")
    samples = read_samples(path)
    return [iid for _, iid in samples], read_phenotypes(path, samples, trait)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ids", ODD_IDS)
@pytest.mark.parametrize("gap", ["\t", "  "])
@pytest.mark.parametrize("extras", [["", "", ""], ["", "\tx", " 7 8"], [" x"] * 3, ["\t7"] * 3])
def test_only_tabs_and_spaces_delimit_and_extra_fields_are_left_out(ids, gap, extras):
    rows = zip(ids, ["1.5", "NA", "-2"], extras, strict=True)
    lines = "".join(f"{name}{gap}{value}{extra}\n" for name, value, extra in rows)
    names, values = read("g.psam", f"## a comment\n#IID{gap}height\n{lines}")
    assert names == ids
    assert_array_equal(values, [1.5, nan, -2])


@needs_plink2
@pytest.mark.parametrize("ids", ODD_IDS)
def test_plink2_reads_the_same_ids(ids):
    write("g", G[:3, :1], [["1", "a", "0", "1", "A", "G"]], ["a", "b", "c"])
    Path("g.psam").write_text("#IID\n" + "".join(f"{name} extra\n" for name in ids), "utf-8")
    plink2("--bed g.bed --bim g.bim --psam g.psam --write-samples --out h")
    written = Path("h.id").read_text("utf-8").splitlines()[1:]
    assert [iid for _, iid in read_samples(Path("g.psam"))] == written == ids


def test_extra_fields_in_a_fam_are_noted_as_no_header_shows_them_to_be_extra():
    with pytest.warns(UserWarning, match="from 6 to 7 fields"):
        names, values = read("g.fam", 'f a,b 0 0 1 3 x\nf "c 0 0 1 4\n')
    assert names == ["a,b", '"c']
    assert_array_equal(values, [3, 4])


@pytest.mark.parametrize(
    ("name", "text", "ids", "expected"),
    [
        ("g.psam", "#IID,PHENO2\na,3\nb,4\n", ["a", "b"], [3, 4]),
        ("g.psam", "#IID\tPHENO2\nline 1\t3\nb\t4\n", ["line 1", "b"], [3, 4]),
        ("g.psam", "#IID\tPHENO2\na\thill top\nb\tdale\n", ["a", "b"], ["hill top", "dale"]),
        ("g.psam", "#IID\tage\tPHENO2\na\t\t3\nb\t9\t4\n", ["a", "b"], [3, 4]),
        ("g.psam", '#IID PHENO2\n"line 1" 3\nb 4\n', ["line 1", "b"], [3, 4]),
        ("g.psam", "#IID\tPHENO2\na\t3,5\nb\t4\n", ["a", "b"], [3.5, 4]),
        ("g.fam", '"f" "a" 0 0 1 9 3\n"f" "b" 0 0 1 9 4\n', ["a", "b"], [3, 4]),
        ("g.fam", "f\ta\t0\t0\t1\t\t3\nf\tb\t0\t0\t1\t9\t4\n", ["a", "b"], [3, 4]),
        ("g.fam", "f\ta\t0\t0\t1\t9\t\nf\tb\t0\t0\t1\t9\t4\n", ["a", "b"], [nan, 4]),
    ],
)
def test_a_table_from_another_program_keeps_its_cells(name, text, ids, expected):
    names, values = read(name, text, "PHENO2")
    assert names == ids
    assert_array_equal(values, expected)


@pytest.mark.parametrize(
    ("name", "text"),
    [("g.psam", "#IID SEX height\na 1 3\nb 2\n"), ("g.fam", "f a 0 0 1 3\n\nf b 0 0 1\n")],
)
def test_a_line_with_too_few_fields_is_named(name, text):
    with pytest.raises(ValueError, match=rf"{name}, line 3.* field"):
        read(name, text)
