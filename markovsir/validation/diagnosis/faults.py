"""The usual faults of a simulator. Each is a name, and a function that yields its alternatives for a failure."""

from collections.abc import Callable

from markovsir.validation.diagnosis import in_contacts, in_rates, in_recording, in_starts, in_steps
from markovsir.validation.diagnosis.alternatives import Alternatives, Failure

Faults = dict[str, Callable[[Failure], Alternatives]]

#: Refitted parameters come first, since their likelihoods rule out poor alternatives early.
FAULTS: Faults = {
    "parameter": in_rates.one_parameter,
    "rate-factor": in_rates.one_factor,
    "scaling": in_contacts.scaling,
    "initial-cases": in_starts.initial_cases,
    "random-start": in_starts.random_start,
    "rate-for-period": in_rates.rate_for_period,
    "rate-or-probability": in_rates.rate_or_probability,
    "missing-count": in_rates.missing_count,
    "wrong-count": in_rates.wrong_count,
    "event-choice": in_rates.event_choice,
    "swapped-events": in_rates.swapped_events,
    "living-denominator": in_contacts.living_denominator,
    "exposed-infectious": in_contacts.exposed_infectious,
    "distinct-contacts": in_contacts.distinct_contacts,
    "infection-chance": in_contacts.infection_chance,
    "one-way-edges": in_contacts.one_way_edges,
    "missed-person": in_contacts.missed_person,
    "step-count": in_steps.step_count,
    "conditioning": in_recording.conditioning,
    "late-recording": in_recording.late_recording,
    "early-rows": in_recording.early_rows,
    "time-step": in_steps.time_step,
    "same-step-exit": in_steps.same_step_exit,
    "period-shape": in_rates.period_shape,
}

#: These are tried only if none of the others fits.
LAST_RESORT: Faults = {"parameter": in_rates.all_parameters}
