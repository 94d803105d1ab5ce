"""Tables as people save them give the clean table's result, or a message with the cause."""

import gzip
import lzma
import unicodedata

import numpy as np
import pandas as pd
import pytest

from tarp_gpu import TARPRegressor, load
from tests.cli import studies
from tests.cli.conftest import FIT, PREDICT
from tests.cli.tables import (
    NAMES,
    NEW,
    SAMPLES,
    TRAIN,
    N,
    X,
    Y,
    numbers,
    read,
    text,
    with_cell,
    with_column,
    with_target,
    without,
    write,
)


def quoted(rows):
    return [[f'"{cell}"' for cell in row] for row in rows]


def reheaded(rows, change):
    return [list(map(change, rows[0])), *rows[1:]]


def as_r_writes(rows):
    return [quoted(rows)[0][1:], *([f'"{row[0]}"', *row[1:]] for row in rows[1:])]


SAME = {
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda rows: text(rows).encode("utf-16-be"),
    "UTF-32": lambda rows: text(rows).encode("utf-32"),
    "Windows-1252": lambda rows: text(rows).encode("cp1252"),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "gzip of UTF-16": lambda rows: gzip.compress(text(rows).encode("utf-16")),
    "semicolons": lambda rows: text(rows, ";"),
    "bars": lambda rows: text(rows, "|"),
    "spaces after commas": lambda rows: text(rows, ", "),
    "decimal commas": lambda rows: text(rows, ";").replace(".", ","),
    "decimal commas and tabs": lambda rows: text(rows, "\t").replace(".", ","),
    "quoted decimal commas": lambda rows: text(quoted(rows)).replace(".", ","),
    "typographic minus": lambda rows: text(rows).replace("-", "\N{MINUS SIGN}"),
    "CRLF": lambda rows: text(rows, end="\r\n"),
    "CR": lambda rows: text(rows, end="\r"),
    "no last line end": lambda rows: text(rows).rstrip(),
    "trailing delimiter": lambda rows: text(rows, end=",\n"),
    "empty rows": lambda rows: [[], *rows[:3], [" "], [""] * 10, *rows[3:], [], [""] * 10],
    "empty column": lambda rows: with_column(rows, "", [""] * N, at=3),
    "empty first column": lambda rows: with_column(rows, "", [""] * N, at=0),
    "title": lambda rows: [["Trial 7", " spring"], [], *rows],
    "title padded by a spreadsheet": lambda rows: [["Trial 7", *[""] * 9], *rows],
    "Excel's sep line": lambda rows: "sep=;\n" + text(rows, ";"),
    "header in capitals": lambda rows: reheaded(rows, str.upper),
    "header with spaces": lambda rows: reheaded(rows, " {}\N{NO-BREAK SPACE}".format),
    "header with macOS accents": lambda rows: reheaded(
        rows, lambda name: unicodedata.normalize("NFD", name)
    ),
    "names with an empty heading": lambda rows: with_cell(rows, 0, 0, '""'),
    "names with any heading": lambda rows: with_cell(rows, 0, 0, "cultivar"),
    "names as R writes them": lambda rows: text(as_r_writes(rows), "\t"),
    "names as R writes them, with spaces": lambda rows: text(as_r_writes(rows), " "),
    "names last": lambda rows: [[*row[1:], row[0]] for row in rows],
    "names after pandas' index": lambda rows: with_column(rows, "", range(N), at=0),
    "names after R's row numbers": lambda rows: [rows[0], *with_column(rows, "", range(N), 0)[1:]],
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A model's file, and its predictions for the new rows."""
    path, table = tmp_path_factory.mktemp("clean") / "model", pd.DataFrame(X, columns=NAMES)
    model = TARPRegressor(n_replicates=2, random_state=0).fit(table[:N], Y[:N])
    model.save(path)
    return path.read_bytes(), model.predict(table[N:])


@pytest.mark.parametrize("form", SAME)
def test_a_form_gives_the_result_of_the_clean_table(shell, form, clean):
    model, expected = clean
    write("model.tarp", model)
    write("other.csv", SAME[form](NEW))
    shell.run(PREDICT.replace("new.csv", "other.csv"))
    assert read()["sample"] == SAMPLES[N:]
    np.testing.assert_allclose(numbers("prediction")[:, 0], expected, rtol=1e-12)
    write("train.csv", SAME[form](TRAIN))
    studies.read("train.csv --target yield").assert_is(X[:N], Y[:N])


TOTALS = [f"{value:.4f}" for value in (*X[:N].sum(axis=0), Y[:N].sum())]
REMARKS = with_column(TRAIN, "remark", ["fine"] * N)
REFUSED = {
    "empty file": ("", "needs a header"),
    "header alone": (TRAIN[:1], "at least one row"),
    "no header": (TRAIN[1:], "lacks 1 column(s): 'yield'"),
    "workbook": (b"PK\x03\x04" + bytes(50), "Save it as CSV"),
    "xz": (lzma.compress(text(TRAIN).encode()), "archive"),
    "truncated gzip": (gzip.compress(text(TRAIN).encode())[:-30], "damaged gzip"),
    "truncated UTF-16": (text(TRAIN).encode("utf-16")[:-1], "not text in a known encoding"),
    "NUL": (with_cell(TRAIN, 2, 0, "a\0"), "line 3 has a NUL"),
    "short row": ([*TRAIN, TRAIN[1][:4]], "line 32, which starts 'Zoë0', has 4 field(s)"),
    "long row": (with_cell(TRAIN, 5, 2, "1,5"), "line 6, which starts 'Zoë4', has 11"),
    "bare decimal commas in one column": (with_target([f"{i},5" for i in range(N)]), "line 2"),
    "open quote": (with_cell(TRAIN, 1, 0, '"a'), "line 2 has a quote"),
    "open quote in the last column": (with_cell(REMARKS, 25, -1, '"a'), "line 26 has a quote"),
    "labelled average": ([*TRAIN, ["Mean", *TRAIN[1][1:]]], "line 32 is a total or an average"),
    "unlabelled totals": ([*TRAIN, ["", *TOTALS]], "line 32 is a total"),
    "row of units": ([TRAIN[0], ["", *["kg"] * 9], *TRAIN[1:]], "line 2, column 'yield'"),
    "second header": ([*TRAIN, *TRAIN], "line 32, column 'yield'"),
    "repeated heading": (with_cell(TRAIN, 0, 3, "age"), "'age' twice or more: columns 2, 4"),
    "no heading": (with_cell(TRAIN, 0, 3, ""), "Column 4 of train.csv has no heading"),
    "text column": (REMARKS, "column 'remark': 'fine' is not a number"),
    "categories first": (with_column(without(TRAIN, 0), "sex", "FM" * N, 0), "column 'sex'"),
    "typo in the first column": (with_cell(without(TRAIN, 0), 4, 0, "4o"), "line 5, column 'age'"),
    "spreadsheet error": (with_cell(TRAIN, 4, 3, "#DIV/0!"), "line 5, column 'gene 0'"),
    "underscore": (with_cell(TRAIN, 4, 3, "1_2"), "'1_2' is not a number"),
    "misplaced separator": (with_cell(TRAIN, 2, 1, '"1,23.5"'), "the decimal mark is '.'"),
    "a stray point": (
        text(with_cell(TRAIN, 9, 2, "1!234"), ";").translate({46: 44, 33: 46}),
        "--decimal",
    ),
    "empty cell": (with_cell(TRAIN, 4, 3, ""), "line 5, column 'gene 0': the value is missing"),
    "infinity": (with_cell(TRAIN, 4, 3, "Inf"), "line 5, column 'gene 0': the value is infinite"),
    "typo in the response": (with_cell(TRAIN, 4, -1, "<0.1"), "line 5, column 'yield'"),
    "response with units": (with_target([f"{y} kg" for y in Y]), "Write numbers plainly"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_a_faulty_table_is_refused_with_the_cause(shell, form):
    if form == "workbook":
        pytest.importorskip("openpyxl")
    content, cause = REFUSED[form]
    write("train.csv", content)
    assert cause in shell.refuse(FIT)


@pytest.mark.parametrize(("delimiter", "mark"), [(";", ","), (";", "."), ("\t", ",")])
def test_a_mark_that_may_separate_thousands_must_be_named(shell, delimiter, mark):
    rows = [["sample", "a", "yield"], *([f"S{i}", f"{i + 1}.250", 3 * i] for i in range(N))]
    write("train.csv", rows)
    shell.run(FIT)
    clean = load("model.tarp").coef_
    write("train.csv", text(rows, delimiter).replace(".", mark))
    assert "--decimal" in shell.refuse(FIT)
    shell.run(f"{FIT} --decimal {mark}")
    np.testing.assert_array_equal(load("model.tarp").coef_, clean)


def test_a_guessed_code_page_is_noted_and_another_can_be_named(shell):
    shell.run(FIT.replace("-o", "--drop größe -o"))
    write(
        "new.csv", text(with_cell(without(NEW, 2), 1, 0, "Жук")).replace("ë", "e").encode("cp1251")
    )
    assert "--encoding" in shell.run(PREDICT)[1]
    assert "not valid utf-8" in shell.refuse(f"{PREDICT} --encoding utf-8")
    assert shell.run(f"{PREDICT} --encoding cp1251")[1] == ""
    assert read()["sample"][0] == "Жук"


def test_a_byte_order_mark_is_not_part_of_a_heading_when_the_encoding_is_named(shell):
    write("train.csv", text([row[::-1] for row in TRAIN]).encode("utf-8-sig"))
    assert "8 predictors" in shell.run(f"{FIT} --encoding utf-8")[0]


@pytest.mark.parametrize("above", [[], [["Trial 7", "spring"]], [["Date", "today"], ["By", "me"]]])
@pytest.mark.parametrize("first", ["1", "TRUE", "NA"])
def test_a_narrow_table_keeps_its_header_and_its_first_row(shell, above, first):
    rows = [[f"S{i}", i % 3 if i else first, "ab"[i % 2]] for i in range(N)]
    write("train.csv", [*above, ["sample", "dose", "yield"], *rows])
    assert "30 samples, 1 predictors" in shell.run(f"{FIT} --missing mean")[0]


def test_headings_may_be_numbers(shell):
    write(
        "train.csv",
        [
            ["plant_id", *range(900, 908), "yield"],
            *with_column(without(TRAIN, 0), "", range(N), 0)[1:],
        ],
    )
    shell.run(FIT)
    assert list(load("model.tarp").feature_names_in_) == list(map(str, range(900, 908)))
