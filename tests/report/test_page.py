"""What the report says, against the same figures from other libraries."""

import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score
from sksurv.nonparametric import kaplan_meier_estimator

import tarp_gpu
from tarp_gpu.report.sections.features import peaks
from tests.readers.genotypes import files
from tests.report.studies import FIT, TASKS, Page, study, write


def share(text):
    return float(text.partition("%")[0]) / 100


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("more", ["", "--covariates age --weights trust"])
def test_every_kind_of_fit_gets_its_verdict_its_features_and_its_command(shell, task, more):
    write(*study())
    command = f"{FIT} {TASKS[task]} {more}"
    out, err = shell.run(command)
    page = Page()
    is_weak = task == "three classes" and more  # whose middle class no line can find
    assert is_weak or re.match(
        r"The (model predicts|features predict) (2 of 3|[a-z]+,)", page.verdict
    )
    assert page.table("effect").index[0] == "g3"
    printed = re.search(r"^out-of-fold[^:]*: ([\d.]+)", out, re.MULTILINE)[1]
    measures = page.table("predicted by")
    assert printed in measures.loc["this model"].tolist()
    assert ("the covariates alone" in measures.index) == bool(more)
    assert shlex.join(["tarp-gpu", *command.split()]) in page.text.replace("\n", "")
    for note in err.splitlines():
        assert note.removeprefix("tarp-gpu: note: ") in page.text
    assert not re.search(r"\b(nan|inf|None)\b", page.text + " ".join(page.labels))


def test_effects_and_weights_are_the_models(shell):
    features, sheet = study()
    features["g3"] *= 1000
    write(features, sheet)
    shell.run(f"{FIT} --target y --sweep")
    model = tarp_gpu.load("m.tarp")
    effects = (model.coef_ * features.std()).sort_values(key=abs, ascending=False)[:15]
    listed = Page().table("effect")["effect"].astype(float)
    assert list(listed.index) == list(effects.index)
    assert_allclose(listed, effects, rtol=0.01)
    by_kind = pd.Series(model.weights_).groupby(np.array(model.cv_results_["kind"])).sum()
    assert_allclose(Page().table("kind")["weight"].map(share)[by_kind.index], by_kind, atol=0.006)


def test_the_covariates_alone_are_judged_on_the_same_folds(shell):
    features, sheet = study()
    sheet["site"] = np.arange(90) % 5  # five groups make the five folds
    write(features, sheet)
    shell.run(f"{FIT} --target of_age --covariates age --groups site --sweep")
    errors = []
    for _, held_out in sheet.groupby("site"):
        others = sheet.drop(held_out.index)
        line = np.polyfit(others.age, others.of_age, 1)
        errors += list(held_out.of_age - np.polyval(line, held_out.age))
    page = Page()
    shown = page.table("predicted by")["mean squared error"].astype(float)
    assert shown["the covariates alone"] == pytest.approx(np.mean(np.square(errors)), rel=1e-3)
    assert shown["no predictors"] == pytest.approx(sheet.of_age.var(ddof=0), rel=1e-3)
    assert not page.verdict.startswith("The features predict")
    assert "may well be noise" in page.text


def test_classes_are_counted_as_the_out_of_fold_file_has_them(shell):
    write(*study())
    shell.run(f"{FIT} {TASKS['two classes']}")
    oof = pd.read_csv("oof.csv")
    page = Page()
    auc = float(page.table("AUC").loc["this model", "AUC"])
    assert auc == pytest.approx(roc_auc_score(oof.observed, oof.probability_well), abs=6e-4)
    correct = (oof.prediction == oof.observed).groupby(oof.observed).mean()
    assert_allclose(page.table("class")["recall"].map(share), correct, atol=0.006)
    assert float(page.table("effect").loc["g3", "effect"]) < 0
    assert 'the log odds of "well"' in page.text


def test_risk_groups_have_kaplan_meiers_survival(shell):
    write(*study())
    shell.run(f"{FIT} {TASKS['survival']}")
    oof = pd.read_csv("oof.csv")
    table = Page().table("group")
    time = oof.observed[oof.event == 1].median()
    for name, group in oof.groupby(pd.qcut(oof.prediction, 3, table.index), observed=True):
        times, survival = kaplan_meier_estimator(group.event == 1, group.observed)
        expected = survival[times <= time][-1]
        shown = table.loc[name, f"observed without an event at time {time:.4g}"]
        assert share(shown) == pytest.approx(expected, abs=0.006)
        assert share(table.loc[name, "predicted"]) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("sweep", ["", "--sweep"])
def test_odd_samples_are_named(shell, sweep):
    features, sheet = study()
    features.loc["s17", "g10":] *= 6
    sheet.loc[40, "y"] += 9
    sheet.loc[:4, "y"] = np.nan  # so that places among the fitted rows are not those in the file
    write(features, sheet)
    shell.run(f"{FIT} --target y {sweep}")
    novelty = Page().table("novelty")
    assert list(novelty.index[novelty[""] == "far out"]) == ["s17"]
    assert Page().table("observed").index[0] == "s40"


HOSTILE = ["<script>alert(1)</script>", "$\\frac{$", 'a & b\'s "c"', "_基因\x01", "<img src=//x>"]


def test_users_text_stays_text(shell, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    features, sheet = study(p=8)
    target = "$\\x^{$ <b>"
    features.columns = [*HOSTILE, "g5", "g6", "g7"]
    sheet["sample"] = features.index = sheet["sample"] + "</td><i>"
    sheet[target] = sheet.three.map(dict(zip("abc", HOSTILE[1:4], strict=True)))
    sheet[HOSTILE[0] + "y"] = sheet.y
    write(features.rename_axis("sample"), sheet)

    _, err = shell.run(f"{FIT} --target {shlex.quote(target)} --sweep")
    page = Page()
    assert err == ""
    assert page.tags.isdisjoint({"script", "b", "i"})
    assert target in page.verdict
    assert set(HOSTILE) <= set(page.table("effect").index)
    assert page.table("novelty").index.str.endswith("</td><i>").all()
    assert {*HOSTILE[1:3], "_基因 "} <= set(page.labels)
    shell.run(f"{FIT} --target '{HOSTILE[0]}y'")
    assert any(label.startswith("observed <script>") for label in Page().labels)


@pytest.mark.parametrize(
    ("names", "is_smooth", "axis"),
    [
        ("{} nm", False, "position in the spectrum"),
        ("X{}", True, "position in the spectrum"),
        ("chr2:{}000", False, "chromosome"),
        ("entrez", False, None),
        ("numbered", False, None),
        ("numbered", True, "column"),
    ],
)
def test_features_are_drawn_along_an_axis_only_if_they_have_one(shell, names, is_smooth, axis):
    features, sheet = study(p=60)
    if is_smooth:
        features = features.cumsum(axis=1)
    special = {
        "entrez": np.random.default_rng(0).integers(1, 900, 60).cumsum(),
        "numbered": features.columns,
    }
    features.columns = special.get(names, [names.format(900 + 2 * j) for j in range(60)])
    write(features, sheet)
    shell.run(f"{FIT} --target y")
    drawn = {"position in the spectrum", "chromosome", "column"} & set(Page().labels)
    assert drawn == ({axis} if axis else set())


def test_variants_are_listed_with_their_places(shell):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (90, 40))
    calls[:, :5] = 0  # which no model uses, so that its columns are not the file's
    bim = [["7" if j < 20 else "X", f"rs{j}", "0", str(1000 * j + 1), "A", "G"] for j in range(40)]
    _, sheet = study()
    files.write("g", calls, bim, sheet["sample"])
    sheet.assign(y=calls[:, 31] + rng.normal(size=90) / 4).to_csv("sheet.csv", index=False)
    shell.run(f"{FIT.replace('x.csv', 'g')} --target y --sweep")
    first = Page().table("effect").iloc[0]
    assert [first.name, *first.iloc[:3]] == ["rs31", "X", "31,001", "A"]
    assert {"7", "X", "chromosome"} <= set(Page().labels)


def test_thinning_a_million_features_keeps_the_peaks():
    heights = np.random.default_rng(0).random(1_000_000)
    heights[[0, 123_456, 999_999]] = 2
    drawn = peaks(np.arange(1e6), heights)
    assert len(drawn) <= 1500
    assert {0, 123_456, 999_999} <= set(drawn)


def test_many_traits_are_all_listed_and_the_page_stays_small(shell):
    features, _ = study()
    traits = features.iloc[:, :12].add_prefix("t").reset_index()
    traits["tg1"] = 1.5
    traits.loc[2:, "tg2"] = np.nan
    write(features, traits)
    shell.run(f"{FIT} --target {','.join(traits.columns[1:])}")
    page = Page()
    assert list(page.table("trait").index) == list(traits.columns[1:])
    assert "tg1 cannot be judged, as the target is constant" in page.text
    assert "tg2 cannot be judged, as too few samples" in page.text
    assert Path("r.html").stat().st_size < 1e6


@pytest.mark.parametrize("n", [2, 3, 6])
@pytest.mark.parametrize("options", ["--target y", "--target y --covariates age", "--target pair"])
def test_a_tiny_study_gets_a_page_that_claims_nothing(shell, n, options):
    features, sheet = study(n=n, p=2000)
    write(features, sheet.assign(y=sheet.noise, pair=np.arange(n) % 2))
    shell.run(f"{FIT} {options}")
    assert not re.match("The (model predicts|features predict)", Page().verdict)
    assert len(pd.read_csv("oof.csv")) == n


def test_a_target_is_not_called_constant_because_few_rows_were_held_out(shell):
    features, sheet = study()
    write(features, sheet.assign(site=np.arange(90) == 0))
    out, _ = shell.run(f"{FIT} --target y --groups site")
    assert re.search(r"error: [\d.]+ .* too few samples could be held out", out)
    assert "Only 1 could be held out" in Page().text


@pytest.mark.parametrize("task", ["counts", "survival", "single setting"])
def test_one_wild_prediction_is_listed_and_spoils_no_figure(shell, task):
    features, sheet = study()
    sheet["age"] = features.g3.to_numpy()
    sheet.loc[sheet.months.idxmax(), "age"] = 9999
    write(features, sheet)
    shell.run(f"{FIT} {TASKS[task]} --covariates age")
    page = Page()
    assert page.tables[-1][1][0] == f"s{sheet.months.idxmax()}"
    assert max(len(cell) for table in page.tables for row in table for cell in row) < 80


@pytest.mark.parametrize(("scale", "shift"), [(1e-2, 2000), (1e80, 0), (1e-80, 0)])
def test_the_units_of_the_target_change_no_verdict_and_hide_no_miss(shell, scale, shift):
    features, sheet = study()
    write(features, sheet.assign(y=scale * sheet.y + shift))
    assert shell.run(f"{FIT} --target y")[1] == ""
    assert Page().verdict.startswith("The model predicts")
    worst = Page().table("observed")
    assert (worst.observed != worst.predicted).all()


def test_genes_that_share_a_library_size_are_no_spectrum(shell):
    features, sheet = study(p=60)
    write(np.exp(features / 5).mul(np.geomspace(1, 30, 90), axis=0), sheet)
    shell.run(f"{FIT} --target y")
    assert "spectrum" not in Page().text


def test_the_same_fit_gives_the_same_page(shell):
    write(*study())
    pages = []
    for _ in range(2):
        shell.run(f"{FIT} --target y --sweep")
        pages.append(Path("r.html").read_bytes())
    assert pages[0] == pages[1]
