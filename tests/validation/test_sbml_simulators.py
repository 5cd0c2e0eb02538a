"""GillesPy2's runs of an SBML file, held against that same file."""

import gillespy2
import numpy as np
import pandas as pd
import pytest
from sbml_text import document, parameter, reaction, species

import markovsir as ms

# On Python 3.14 GillesPy2 loses the numbers in a kinetic law, so each is a parameter.
INFECTION = (
    species("S", 17),
    species("I", 3),
    parameter("beta", 2),
    parameter("people", 20),
    reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "beta*S*I/people"),
)
OUTBREAK = *INFECTION, species("R", 0), reaction("recovery", {"I": 1}, {"R": 1}, "I")
ISLAND = (
    *INFECTION,
    parameter("births", 4),
    reaction("birth", {}, {"S": 1}, "births"),
    parameter("lifetime", 5),
    reaction("death", {"S": 1}, {}, "S/lifetime"),
    reaction("removal", {"I": 1}, {}, "I"),
)


def runs_of(path):
    system, errors = gillespy2.import_SBML(str(path))
    assert not errors
    system.timespan(np.arange(6.0))
    runs = gillespy2.NumPySSASolver(model=system).run(number_of_trajectories=500, seed=1)
    return pd.concat(pd.DataFrame(run.data).assign(run=k) for k, run in enumerate(runs))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:visit_.* is deprecated")
@pytest.mark.parametrize(("elements", "change"), [(OUTBREAK, {"beta": 2.5}), (ISLAND, {"births": 5})])
def test_its_runs_pass_against_the_file_and_fail_with_a_rate_changed(tmp_path, elements, change):
    (path := tmp_path / "model.xml").write_text(document(*elements, size=1))
    paths = runs_of(path)
    assert ms.validate(ms.load_model(path), paths=paths).passed
    assert not ms.validate(ms.load_model(path, **change), paths=paths).passed
