"""The number of cases that a row of counts stands for. Validation and fitting both use it."""

from markovsir.chains.quantities import Quantity
from markovsir.epidemic import words
from markovsir.epidemic.view import View


def told_cases(view: View) -> Quantity | None:
    """The cases as a function of the state, or None unless the columns determine them whatever the start was."""
    epidemic = view.epidemic
    if not epidemic.chain.random_start:
        return epidemic.cases if view.tells_cases else None
    if not (epidemic.roles.infected and epidemic.tells_cases):
        return None
    chain, tree = words.counter(epidemic, epidemic.chain, words.CASES)
    cases = Quantity.from_expression(tree, words.CASES, len(chain.start))
    return cases if not chain.hidden and view.tells(cases.of) else None
