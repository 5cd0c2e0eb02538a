"""Files on which an earlier version went wrong, with the right answers. The other tests cover each kind of fault."""

from pathlib import Path

import pytest
from oracles import assert_close

import markovsir as ms

FAULTS = Path(__file__).parents[2] / "shared" / "faults"

pytestmark = pytest.mark.skipif(not FAULTS.is_dir(), reason="the files are not in ../shared")


@pytest.mark.parametrize(
    ("model", "kind", "file", "estimates"),
    [
        (ms.SIR(3, beta=1), "events", "event-log.csv", {"beta": 5 / 3, "gamma": 6 / 7.4}),
        (ms.SIR(6, beta=1), "events", "tied-times.csv", {"beta": 1.5504, "gamma": 0.8811}),
        (ms.ReedFrost(4, p=0.5), "households", "one-size.csv", {"p": 0.182554}),
        (ms.ReedFrost(3, p=0.5), "chains", "one-size-chains.csv", {"p": 44 / 194}),
        (ms.SIR(20, beta=1), "counts", "long.csv", {"beta": 1.23374, "gamma": 0.69142}),
        (ms.SIR(20, beta=1), "counts", "netlogo-plot.csv", {"beta": 1.23374, "gamma": 0.69142}),
    ],
)
def test_fits(model, kind, file, estimates):
    fit = ms.fit(model, free=list(estimates), **{kind: FAULTS / file})
    assert_close(list(fit.estimates.values()), list(estimates.values()), rel=5e-5)


@pytest.mark.parametrize(
    ("model", "file", "runs", "diagnosis"),
    [
        (ms.SIR(10, beta=2), "tally.csv", 2000, "parameter"),
        (ms.SIR(30, beta=2), "netlogo-settings.csv", 40, None),
        (ms.SIR(20, beta=2, infected=3), "dot-id.csv", 3, None),
        (ms.SIR(20, beta=2), "end-states.csv", 60, None),
        (ms.SIR(20, beta=2, infected=2), "lagging-grid.csv", 200, "lagging-recording"),
    ],
)
def test_verdicts(model, file, runs, diagnosis):
    report = ms.validate(model, paths=FAULTS / file)
    assert (report.runs, report.passed) == (runs, diagnosis is None)
    assert [each.name for each in report.diagnosis[:1]] == [diagnosis] * bool(diagnosis)
