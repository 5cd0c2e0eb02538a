"""Faults in who can infect whom."""

from fractions import Fraction

from markovsir.models.faulty import formulas, people
from markovsir.models.tuckwell_williams import TuckwellWilliams
from markovsir.validation.diagnosis.alternatives import Alternative, Alternatives, Failure

_DIVISORS = {"N": "N", "N-1": "N-1", "none": "nothing"}


def scaling(failure: Failure) -> Alternatives:
    advice = "Look at what the infection rate is divided by, or give the model that scaling."
    model, size = failure.inner, failure.inner.population
    if failure.has("scaling"):
        for other in sorted(_DIVISORS.keys() - {model.scaling}):
            finding = f"divide the infection rate by {_DIVISORS[other]}, not by {_DIVISORS[model.scaling]}"
            yield from failure.changed(finding, advice, {"scaling": other})
    elif isinstance(model, TuckwellWilliams):
        finding = "draw contacts from all N people, not the other N-1"
        diluted = failure.with_fields(p=model.p * Fraction(size - 1, size))
        yield Alternative(finding, "See whether one can meet oneself.", diluted, {"scaling": "N"})
    for other, variant in formulas.rescaled(model):
        finding = f"divide the infection rate by {_DIVISORS[other]}, unlike the model"
        yield Alternative(finding, advice, failure.with_inner(variant), {"scaling": other})


def living_denominator(failure: Failure) -> Alternatives:
    if variant := formulas.among_the_living(failure.inner):
        finding = "divide the infection rate by those not yet removed, as in S + I, and not by N"
        yield Alternative(finding, "The recovered stay in the population.", failure.with_inner(variant), {})


def exposed_infectious(failure: Failure) -> Alternatives:
    if variant := formulas.exposed_infectious(failure.inner):
        advice = "The force of infection must count I alone, and not E + I."
        yield Alternative("let the exposed transmit", advice, failure.with_inner(variant), {})


def distinct_contacts(failure: Failure) -> Alternatives:
    if variant := formulas.distinct_contacts(failure.inner):
        advice = "Look for random.sample or replace=False: in the model one person may be met twice."
        yield Alternative(
            "draw a day's contacts without replacement", advice, failure.with_inner(variant), {}
        )


def infection_chance(failure: Failure) -> Alternatives:
    advice = "Reed and Frost's probability is 1 - (1 - p)^I, and Greenwood's is p however many are infected."
    for chance, variant in formulas.other_chances(failure.inner):
        finding = f"infect a susceptible with the probability {chance}"
        yield Alternative(finding, advice, failure.with_inner(variant), {"chance": chance})


def one_way_edges(failure: Failure) -> Alternatives:
    advice = (
        "An undirected edge lets each of its ends infect the other, so enter it for both. In an array, A[i, j] is for "
        "i infecting j."
    )
    for way, variant in people.other_directions(failure.model):
        yield Alternative(f"take each edge only {way}", advice, failure.as_if(variant), {"direction": way})


def missed_person(failure: Failure) -> Alternatives:
    advice = "Look at the bounds of the loop over people, such as range(1, N) or range(N - 1)."
    for kind, which, variant in people.missing_one(failure.model):
        finding = (
            f"never update {f'the node {which!r}' if kind == 'node' else f'one person, who stays in {which}'}"
        )
        value = which if isinstance(which, int | str) else repr(which)
        yield Alternative(finding, advice, failure.as_if(variant), {kind: value})
