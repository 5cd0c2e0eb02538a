"""Stepped models in the command."""

import json

import pandas as pd
from assertions import close
from commands import is_refused
from scipy.io import mmread

import markovsir as ms

SIS, MODEL = "sis --population 6 --beta 1", ms.SIS(6, beta=1)


def test_a_question(run):
    answer = json.loads(run(f"duration {SIS} --dt 1/4 --rule linear --format json").out)
    assert answer["mean"] == close(MODEL.stepped(0.25, "linear").duration().mean())
    assert answer["stepped"]["rule"] == "linear"


def test_a_sweep_over_the_step(run):
    assert run(f"sweep {SIS} --question duration --over dt=0.5,1 --output grid.csv").status == 0
    assert list(pd.read_csv("grid.csv").sort_values("dt")["mean"]) == close(
        [MODEL.stepped(dt).duration().mean() for dt in (0.5, 1)]
    )


def test_the_transition_matrix(run):
    assert run(f"matrix {SIS} --dt 0.5 --output steps.mtx").status == 0
    assert (mmread("steps.mtx").toarray() == MODEL.stepped(0.5).transition_matrix().toarray()).all()
    is_refused(run(f"matrix {SIS} --dt 0.5 --kind generator"), "--kind must be one of 'transition'")


def test_bad_steps(run):
    is_refused(run(f"duration {SIS} --rule linear"), "rule needs dt")
    is_refused(run(f"duration {SIS} --dt 2 --rule linear"), "--rule exponential")
