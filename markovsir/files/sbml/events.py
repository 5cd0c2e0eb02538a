"""From SBML events to triggers, which set counts, and to tables, which set parameters from a time on.

Triggers fire one after another, and each reads the state that the earlier ones have left. SBML has other rules for
events that are due at the same instant. Such events are taken only where the two sets of rules give the same state.
"""

import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from markovsir.errors import InvalidModel
from markovsir.expressions import trees
from markovsir.expressions.pieces import TIME, has_time
from markovsir.expressions.trees import Expression, Operation
from markovsir.files.notation import plainest
from markovsir.files.sbml.document import named
from markovsir.files.sbml.symbols import SymbolValues, exact

#: Two conditions are compared in at most so many states.
_MOST_STATES = 200
#: Every pair of events is compared, which takes longer unless both are at fixed times.
_MOST_EVENTS, _MOST_UNDATED = 1000, 50
_MERGE = "Merge them into one event, or give them conditions that cannot hold together."


class Event(NamedTuple):
    element: Any
    condition: str
    tree: Expression
    is_true_at_start: bool
    #: If the condition only says that a time has come, that time.
    date: Fraction | None
    priority: Fraction | None
    #: The text of each count and of each parameter that it sets.
    counts: dict[str, str]
    parameters: dict[str, str]
    #: The names that can change, in its condition and in the values of its counts. They include TIME.
    watched: set[str]
    read: set[str]


def events_of(values: SymbolValues) -> list[Event]:
    """Those that can have an effect, with the highest priority first."""
    if len(elements := values.symbols.model.getListOfEvents()) > _MOST_EVENTS:
        raise InvalidModel(f"The model has {len(elements):,} events, and the limit is {_MOST_EVENTS:,}.")
    events = [event for element in elements if (event := _event(values, element))]
    if sum(event.date is None for event in events) > _MOST_UNDATED:
        raise InvalidModel(
            f"More than {_MOST_UNDATED} events are not at a fixed time, and that is the limit."
        )
    return sorted(events, key=lambda event: -(event.priority or 0))


def triggers_of(events: list[Event]) -> dict[str, dict[str, str]]:
    triggers: dict[str, dict[str, str]] = {}
    setting = [event for event in events if event.counts]
    for event in setting:
        _check_steps_read(event, events)
        condition = event.condition
        while condition in triggers:
            condition += " "
        triggers[condition] = event.counts
    for group in _groups(setting):
        for first, second in itertools.combinations(group, 2):
            if _may_coincide(first, second):
                _check_order(first, second, group)
    return triggers


def tables_of(values: SymbolValues, events: list[Event]) -> dict[str, dict[Any, Any]]:
    """For each parameter that events set, its value from each time on."""
    steps: dict[Fraction, list[Event]] = {}
    for event in filter(lambda event: event.parameters, events):
        if event.date is None:
            raise InvalidModel(
                f"{named(event.element)} sets {min(event.parameters)}, which is no species. Only a trigger such as "
                "time >= 10 may do that. Let it set a species to 0 or 1, and use that species in the rates."
            )
        values.note_sources(f"the table of {min(event.parameters)}", event.condition)
        steps.setdefault(event.date, []).append(event)
    changing = [name for name in values.symbols.elements if name in values.symbols.set_by_events]
    now = {
        name: exact(values.at_start(name), name)
        for name in changing
        if name not in values.symbols.counts and not values.is_rule(name)
    }
    for name in now:
        if isinstance(start := values.definition(name), str):
            values.note_sources(f"the table of {name}", start)
    tables: dict[str, dict[Any, Any]] = {name: {0: plainest(value)} for name, value in now.items()}
    for date, due in sorted(steps.items()):
        new = {
            name: _step(values, event, name, due, now)
            for event in due
            for name in event.parameters
            if name in now
        }
        now |= new
        for name, value in new.items():
            tables[name][plainest(date)] = plainest(value)
    return tables


def _step(
    values: SymbolValues, event: Event, name: str, due: list[Event], now: dict[str, Fraction]
) -> Fraction:
    text, subject = event.parameters[name], f"{named(event.element)} sets {name} to a value that"
    read = _varying(values, text)
    if unknown := read - {*now, TIME}:
        raise InvalidModel(f"{subject} depends on {min(unknown)}. Only a species may be set to such a value.")
    for other in due:
        if other is not event and (shared := other.parameters.keys() & {name, *read}):
            raise InvalidModel(
                f"{_both(event, other)} are due at the same time, and both use {min(shared)}. {_MERGE}"
            )
    values.note_sources(f"the table of {name}", text)
    values.sources[f"the table of {name}"].discard(name)  # Each entry can be changed by itself.
    try:
        return exact(trees.bound(values.tree(text), {**now, TIME: event.date or Fraction(0)}), subject)
    except trees.Undefined as cause:
        raise InvalidModel(f"{subject} {cause}.") from None


def _event(values: SymbolValues, element: Any) -> Event | None:
    symbols, trigger = values.symbols, element.getTrigger()
    assignments = {
        symbols.names[each.getId()]: symbols.assigned(each)
        for each in element.getListOfEventAssignments()
        if each.isSetMath()
    }
    if trigger is None or not trigger.isSetMath() or not assignments:
        return None
    condition = symbols.text(trigger, element).condition.text
    tree, date = values.tree(condition), None
    match tree:
        case Operation("<" | "<=", (Fraction() as time, str() as name)) if name == TIME:
            date = max(time, Fraction(0))
    is_true = bool(exact(values.at_start(condition), named(element)))
    # In Level 2 no event fires at the start, and libsbml gives its triggers the initial value true.
    if is_true and trigger.getInitialValue():
        if date is not None or isinstance(tree, Fraction):
            values.note_sources("the list of events", condition)
            return None
        raise InvalidModel(
            f"{named(element)} has a trigger that holds at the start, and must not fire there. That is not supported. "
            'Change the start, or let it fire there with initialValue="false" in Level 3.'
        )
    priority = None
    if element.isSetPriority() and element.getPriority().isSetMath():
        text = symbols.text(element.getPriority(), element).text
        if not _varying(values, text):
            priority = exact(values.at_start(text), named(element))
            values.note_sources("the order of events", text)
    counts = {name: text for name, text in assignments.items() if name in symbols.counts}
    return Event(
        element,
        condition,
        tree,
        is_true,
        date,
        priority,
        counts,
        {name: text for name, text in assignments.items() if name not in counts},
        _varying(values, condition),
        set().union(*(_varying(values, text) for text in counts.values())),
    )


def _varying(values: SymbolValues, text: str) -> set[str]:
    tree = values.tree(text)
    return {*trees.names_in(tree), *(values.symbols.counts[k] for k in trees.counts_in(tree))}


def _check_steps_read(event: Event, events: list[Event]) -> None:
    """At the time of a step a table already has the new value, where an event may need the old one."""
    for other in events:
        if (shared := other.parameters.keys() & (event.read | event.watched)) and event.date in (
            None,
            other.date,
        ):
            raise InvalidModel(
                f"{named(event.element)} reads {min(shared)}, and may be due just when an event sets that. Let it "
                "read a constant parameter."
            )


def _groups(events: list[Event]) -> Iterator[list[Event]]:
    """Events in different groups neither read nor set what those in another group set."""
    left = list(range(len(events)))
    while left:
        group = [left.pop(0)]
        for k in group:
            joining = [j for j in left if _affects(events[k], events[j]) or _affects(events[j], events[k])]
            group += joining
            left = [j for j in left if j not in joining]
        yield [events[k] for k in sorted(group)]


def _affects(event: Event, other: Event) -> bool:
    return not event.counts.keys().isdisjoint({*other.counts, *other.read, *other.watched})


def _may_coincide(a: Event, b: Event) -> bool:
    """Whether both may be due at once. If that cannot be ruled out, it is true."""
    if a.date is not None and b.date is not None:
        return a.date == b.date
    if a.is_true_at_start and b.is_true_at_start:
        return True
    if any(one.watched == {TIME} and TIME not in other.watched for one, other in ((a, b), (b, a))):
        return False  # The time alone turns no condition on the counts true, and no reaction falls on a given time.
    return _may_hold(Operation("and", (a.tree, b.tree)))


def _may_hold(condition: Expression) -> bool:
    """If it only compares counts and the time with numbers, it is enough to try the values around those numbers."""
    marks: dict[int | str, set[Fraction]] = {}

    def is_marked(part: Expression) -> bool:
        match part:
            case Operation("and" | "or" | "not", operands):
                return all(map(is_marked, operands))
            case Operation(name, (Fraction() as mark, int() | str() as leaf)) | Operation(
                name, (int() | str() as leaf, Fraction() as mark)
            ) if name in trees.COMPARISONS:
                marks.setdefault(leaf, {Fraction(0)}).add(max(mark, Fraction(0)))
                return True
        return isinstance(part, Fraction)

    if not is_marked(condition) or marks.keys() - {TIME, *trees.counts_in(condition)}:
        return True
    tried = []
    for leaf, own in marks.items():
        between = {(a + b) / 2 for a, b in itertools.pairwise(sorted(own))}
        whole = {Fraction(mark // 1 + step) for mark in own for step in (-1, 0, 1) if mark // 1 + step >= 0}
        tried.append(whole | own | between if leaf == TIME else whole)
    for k, point in enumerate(itertools.product(*tried)):
        at: dict[Any, Expression] = dict(zip(marks, point, strict=True))
        if k > _MOST_STATES or trees.substituted(trees.bound(condition, at), at):
            return True
    return False


def _check_order(first: Event, second: Event, group: list[Event]) -> None:
    """Refuse two events that may be due at once, unless firing them in this order is what SBML asks for."""
    subject = f"{_both(first, second)} may be due at the same instant"
    for event, other in itertools.product((first, second), group):
        if other is not event and (shared := event.counts.keys() & other.watched):
            raise InvalidModel(
                f"{subject}, and one sets {min(shared)}, on which the trigger of another event depends. {_MERGE}"
            )
    if (
        first.tree != second.tree
        and _may_be_late(first.tree)
        and (_affects(first, second) or _affects(second, first))
    ):
        raise InvalidModel(
            f"{subject}, or the first just after it, and simulators differ on which then comes first. Compare the "
            "time with >= in both."
        )
    changed = first.counts.keys() & second.read
    if changed and second.element.getUseValuesFromTriggerTime():
        raise InvalidModel(
            f"{subject}, and the second needs {min(changed)} from before the first has set it. {_MERGE}"
        )
    changed |= first.counts.keys() & second.counts.keys()
    if not first.element.getUseValuesFromTriggerTime():
        changed |= second.counts.keys() & first.read
    if changed and (first.priority is None or second.priority is None or first.priority == second.priority):
        raise InvalidModel(
            f"{subject}, and their order matters for {min(changed)}. Give them different constant priorities, or "
            "merge them into one event."
        )


def _may_be_late(condition: Expression) -> bool:
    """Whether it may turn true only just after a time, as t > 1 does."""
    parts = trees.parts(condition)
    return any(
        isinstance(part, Operation) and part.name in ("<", "!=", "not") and has_time(part) for part in parts
    )


def _both(a: Event, b: Event) -> str:
    return f"{named(a.element)} and t{named(b.element)[1:]}"
