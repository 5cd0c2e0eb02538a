"""The SBML discrete stochastic model test suite (Evans, Gillespie and Wilkinson, 2008), where it is at hand."""

import numpy as np
import pandas as pd
from folders import SHARED

import markovsir as ms

FOLDER = SHARED / "sbml-suite"
CASES = [f"{k:05}" for k in range(1, 40)]
LEVELS = ("l2v4", "l3v2")
#: The tables are rounded. This is relative to a value, or to 1 if that is larger.
TOLERANCE = 1e-5


def largest_difference(case, level):
    """Between a case's table of means and standard deviations, and ours."""
    table = pd.read_csv(FOLDER / case / f"{case}-results.csv", index_col=0)
    state = ms.load_model(FOLDER / case / f"{case}-sbml-{level}.xml").transient(table.index.to_numpy())
    moments = {"mean": state.mean, "sd": state.std}
    ours = np.transpose([moments[kind](name) for name, kind in (each.split("-") for each in table)])
    return float(np.max(np.abs(ours - table.to_numpy()) / np.maximum(1, table.to_numpy())))
