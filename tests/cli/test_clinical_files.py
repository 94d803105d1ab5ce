"""Clinical sheets, and layouts that are explained and not read."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

_rng = np.random.default_rng(0)
NAMES = pd.Index([f"PT-{i:03}" for i in range(60)], name="patient")
X = pd.DataFrame(_rng.normal(8, 1, (60, 40)).round(2), NAMES).add_prefix("g")
SHEET = pd.DataFrame(
    {"days": _rng.integers(5, 900, 60), "status": ["Dead", "Alive", "Dead"] * 20}, NAMES
)
FIT = "fit x.csv --pheno sheet.csv --target days --seed 0 --replicates 2 -o m.tarp"
COX = f"{FIT} --event status"


def save(x=X, sheet=SHEET):
    x.to_csv("x.csv")
    sheet.to_csv("sheet.csv", na_rep="--")


def test_leaving_out_the_living_reaches_the_notes_the_summary_and_the_report(shell):
    save(sheet=SHEET.assign(days=SHEET["days"].where(SHEET["status"] == "Dead")))
    out, err = shell.run(f"{COX} --report r.html")
    assert "100% have a censored time" in err
    assert "check: The 20 samples that were left out differ" in out
    assert "time of last follow-up" in Path("r.html").read_text()


def test_a_death_counts_once(shell):
    save(sheet=SHEET.iloc[np.r_[:60, :60:3, :60:3]].assign(drug=range(100)))
    assert "events: 40, and 20 censored" in shell.run(f"{COX} --oof oof.csv")[0]
    assert pd.read_csv("oof.csv")["sample"].tolist() == list(NAMES)


@pytest.mark.parametrize("heading", ["event_free_status", "cens_flag"])
def test_a_flag_that_may_mean_no_event_is_refused(shell, heading):
    save(sheet=SHEET.assign(**{heading: 1 * (SHEET["status"] == "Alive")}))
    assert "without the event" in shell.refuse(f"{FIT} --event {heading}")


@pytest.mark.parametrize("extra", ["", "--drop assay"])
def test_a_long_table_is_to_be_made_wide(shell, extra):
    save(X.rename_axis(columns="assay").stack().rename("value"))
    assert "40 values of 'assay'. Make it wide" in shell.refuse(f"{FIT} {extra}")


def test_barcodes_are_to_be_shortened(shell):
    save(X.set_axis([f"{name}-01A-{i}R" for i, name in enumerate(NAMES)]).T)
    assert "'PT-000' is only part of 'PT-000-01A-0R'. Shorten" in shell.refuse(FIT)


def test_of_several_columns_for_a_sample_the_sheet_chooses(shell):
    save(pd.concat([X.T.add_prefix("LFQ "), X.T.round().add_prefix("Peptides ")], axis=1))
    assert "'LFQ PT-000', 'Peptides PT-000'" in shell.refuse(FIT)
    SHEET.rename("LFQ {}".format).to_csv("sheet.csv")
    shell.run(FIT)
    shell.run("predict m.tarp x.csv --pheno sheet.csv -o out.csv")
    assert len(pd.read_csv("out.csv")) == 60


@pytest.mark.parametrize("mark", ["< LOD", "<0.5", "BLQ", "n.d."])
def test_a_limit_of_detection_is_explained(shell, mark):
    save(X.astype(object).mask(X < 6.5, mark))
    error = shell.refuse(f"{FIT} --missing mean")
    assert "limit of detection" in error
    assert "--drop" not in error


def test_absent_features_can_be_zero(shell):
    save()
    shell.run(FIT)
    X.assign(g3=0).to_csv("zeros.csv")
    X.drop(columns="g3").to_csv("absent.csv")
    assert "--missing zero" in shell.refuse("predict m.tarp absent.csv -o a.csv")
    shell.run("predict m.tarp absent.csv --missing zero -o a.csv")
    shell.run("predict m.tarp zeros.csv -o b.csv")
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), pd.read_csv("b.csv"))


def test_a_drifting_sample_is_named_among_many(shell):
    save()
    shell.run(COX)
    new = pd.DataFrame(_rng.normal(8, 1, (500, 40)), columns=X.columns).rename("n{}".format)
    new.loc["n333"] *= 3
    new.to_csv("new.csv")
    assert "sample 'n333'" in shell.run("predict m.tarp new.csv -o out.csv")[1]


def test_a_terminated_write_leaves_nothing(tmp_path):
    code = (
        "import signal, sys; from tarp_gpu.storage.files import atomic_write\n"
        "with atomic_write(sys.argv[1]): signal.raise_signal(signal.SIGTERM)"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "m.tarp"], check=False)
    assert done.returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())
