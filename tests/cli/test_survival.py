from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tarp_gpu import TARPSurvivalCV

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(50, 8)).round(3)).add_prefix("gene")
MONTHS = (30 * rng.exponential(size=50) * np.exp(-X["gene0"])).round(1)
DIED = rng.random(50) < 0.7
FIT = "fit patients.csv --target months --seed 0 --replicates 3 -o model.tarp --event "


def write(**columns):
    table = X.assign(**({"months": MONTHS} | columns))
    table.set_axis([f"P{row}" for row in range(50)]).to_csv("patients.csv", index_label="sample")


def assert_fits_the_deaths(shell, rows=slice(None)):
    shell.run("predict model.tarp patients.csv --times 12,60 --times 0.5 --novelty -o out.csv")
    written = pd.read_csv("out.csv", index_col="sample")
    y = pd.DataFrame({"time": MONTHS, "event": DIED})
    model = TARPSurvivalCV(n_replicates=3, random_state=0).fit(X[rows], y[rows])
    headings = ["prediction", "survival_12", "survival_60", "survival_0.5", "novelty"]
    assert list(written) == headings
    expected = np.c_[model.predict(X), model.predict_survival(X, [12, 60, 0.5]), model.novelty(X)]
    assert_allclose(written, expected, atol=1e-9)
    return model


@pytest.mark.parametrize(
    ("censored", "event"),
    [(0, 1), (1, 2), ("FALSE", "TRUE"), ("alive", "dead"), ("0:LIVING", "1:DECEASED")],
)
def test_events_are_read_as_people_write_them(shell, censored, event):
    write(status=np.where(DIED, event, censored))
    out, err = shell.run(FIT + "status")
    assert f"'{event}' as the event, and '{censored}' as censored" in err
    model = assert_fits_the_deaths(shell)
    assert f"events: {DIED.sum()}, and {50 - DIED.sum()} censored" in out
    assert f"out-of-fold concordance: {model.oof_concordance_:.3f}" in out


def test_a_third_value_needs_the_event_to_be_stated(shell):
    causes = np.resize(["cancer", "Stroke"], 50)
    write(status=np.where(DIED, causes, "well"))
    assert "--event status=VALUE" in shell.refuse(FIT + "status")
    assert "no value 'canser'" in shell.refuse(FIT + "status=canser")
    shell.run(FIT + "status=cancer,stroke")
    assert_fits_the_deaths(shell)


@pytest.mark.parametrize("heading", ["censored", "CNSR", "is_alive"])
def test_a_heading_that_suggests_the_opposite_is_not_guessed_at(shell, heading):
    write(**{heading: 1 - DIED})
    assert "mark the rows without the event" in shell.refuse(FIT + heading)
    shell.run(f"{FIT}{heading}=0")
    assert_fits_the_deaths(shell)


def test_a_clinical_sheet_may_lack_some_times_and_events(shell):
    write()
    sheet = pd.read_csv("patients.csv")[["sample", "months"]].astype(object)
    sheet["status"] = np.where(DIED, "1:DECEASED", "0:LIVING")
    sheet.loc[0, "months"] = "[Not Available]"
    sheet.loc[1, "status"] = ""
    sheet[::-1].to_csv("clinical.tsv", sep="\t", index=False)
    pd.read_csv("patients.csv").drop(columns="months").to_csv("patients.csv", index=False)
    _, err = shell.run(FIT + "status --pheno clinical.tsv")
    assert "48 of 50" in err
    assert_fits_the_deaths(shell, slice(2, None))


@pytest.mark.parametrize(
    ("columns", "options", "words"),
    [
        ({"months": DIED * 1, "status": MONTHS}, "status", "swapped"),
        ({"months": np.where(DIED, "dead", "alive"), "status": MONTHS}, "status", "swapped"),
        ({"months": MONTHS.where(X.index != 3, -2), "status": DIED}, "status", "line 5"),
        ({"status": X.index < 3}, "status", "too few events: 3"),
        ({"status": np.nan}, "status", "No sample has a value in both"),
        ({"status": DIED}, "months", "both 'months'"),
        ({"status": DIED}, "state", "'state'"),
        ({"status": DIED}, "status --target gene0", "one column of times"),
        ({"status": DIED}, "status --task counts", "--event is for survival"),
        ({"status": DIED}, "status --covariates status", "the target itself"),
    ],
)
def test_a_mistake_is_named(shell, columns, options, words):
    write(**columns)
    assert words in shell.refuse(FIT + options)


def test_times_are_checked(shell):
    write(status=DIED)
    shell.run(FIT + "status")
    predict = "predict model.tarp patients.csv -o out.csv --times "
    assert "last follow-up" in shell.run(predict + "9999")[1]
    assert "from 0 up" in shell.refuse(predict + "12,soon")
    assert "log hazard ratio" in shell.run("weights model.tarp -o weights.tsv")[0]
    assert "status" not in Path("weights.tsv").read_text()
    shell.run("fit patients.csv --target months --replicates 3 -o model.tarp")
    assert "--times is for survival" in shell.refuse(predict + "12")
