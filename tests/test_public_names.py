"""What is public must be kept, so nothing may become public by accident."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import pytest

import markovsir as ms
from markovsir import approximations

MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in Path(__file__).parents[1].glob("docs/*.md"))
NAMED = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", MANUAL, re.DOTALL))))

SIR, SI, SIS = ms.SIR(3, beta=2), ms.SI(3), ms.SIS(3, beta=2)
SEIR = ms.SEIR(3, beta=2, sigma=1)
DECLARED = ms.Compartmental({"S": 2, "I": 1}, {"S -> I": "S*I"})
ENDLESS = ms.TuckwellWilliams(3, p=0.5, contacts=1, infectious_period=math.inf)

PUBLIC = {
    "SIR": lambda: SIR,
    "SI": lambda: SI,
    "SIS": lambda: SIS,
    "SEIR": lambda: SEIR,
    "Compartmental": lambda: DECLARED,
    "TuckwellWilliams": lambda: ENDLESS,
    "ReedFrost": lambda: ms.ReedFrost(3, p=0.5),
    "Greenwood": lambda: ms.Greenwood(3, p=0.5),
    "SteppedSIR": lambda: ms.SteppedSIR(3, beta=1, dt=0.1),
    "all states": lambda: SIR.states,
    "reachable states": lambda: DECLARED.states,
    "law of a count": SIR.final_size,
    "law of a time": SIR.duration,
    "law of a time in fractions": lambda: SIR.duration(exact=True),
    "law of steps": ENDLESS.duration,
    "quasi-stationary law": lambda: SIS.quasi_stationary(digits=20),
    "transient": lambda: SIR.transient(1),
    "runs": lambda: SIR.simulate(1),
    "ODE": SIR.deterministic,
    "ODE with stages": SEIR.deterministic,
    "trajectory": lambda: SIR.deterministic().solve(1),
    "binomial": lambda: approximations.binomial(SI, 1),
    "binomial duration": lambda: approximations.binomial_duration(SI),
    "Gani and Swift's duration": lambda: approximations.gani_swift_duration(SI),
    "Kendall's duration": lambda: approximations.kendall_duration(SI),
    "diffusion": lambda: approximations.diffusion(ENDLESS, 1),
    "diffusion paths": lambda: approximations.diffusion_paths(ENDLESS, 1, 1),
    "approximations": lambda: approximations,
    "closed forms": lambda: ms.closed_forms,
}


@pytest.mark.parametrize("kind", PUBLIC)
def test_the_manual_names_every_public_member(kind):
    members = {name for name in dir(PUBLIC[kind]()) if not name.startswith("_")}
    assert members - set(dir(Sequence)) - NAMED == set()


def test_completion_offers_no_private_module():
    assert {name for name in dir(ms) if not name.startswith("_")} == set(ms.__all__)
