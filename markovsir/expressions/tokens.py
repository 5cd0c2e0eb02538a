"""From text to tokens. Here it is decided whether a word such as `if` is a keyword or one of the user's names."""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

from markovsir import checks
from markovsir.errors import InvalidModel

NAME = re.compile(r"[^\W\d]\w*")
ALLOWED = (
    "numbers, names, + - * / % ** ^, round brackets, < <= > >= == !=, and, or, not, if with else, pi, "
    "min, max, exp, log, sqrt, sin, cos, abs and floor"
)

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<arrow>--?>|→)|=>|=<|<>|&&|\|\||(?P<operator>\*\*|[<>=!]=|[-+*/%^(),<>≤≥≠])|\S"
)
_BETWEEN_OPERANDS = ("and", "or", "if", "else")
_IN_PYTHON = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
_MEANT = {
    "=": "==",
    "=>": ">=",
    "=<": "<=",
    "<>": "!=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
}


class Token(NamedTuple):
    #: Keywords count as operators.
    kind: Literal["number", "name", "counter", "operator"]
    #: An operator is spelled as in Python, and a counter as "new(I)" or "new(E -> I)".
    text: str


def tokens_of(text: str, names: Collection[str], *, counters: bool) -> list[Token]:
    """The message of an InvalidModel raised here completes a sentence whose subject is the text."""
    found = list(_TOKEN.finditer(text))
    for match in found:
        if not match.lastgroup:
            advice = f"Write {_MEANT[match[0]]!r}." if match[0] in _MEANT else f"It may have {ALLOWED}."
            raise InvalidModel(f"has {match[0]!r} at character {match.start() + 1}. {advice}")
    tokens: list[Token] = []
    at = 0
    while at < len(found):
        match, following = found[at], found[at + 1] if at + 1 < len(found) else None
        word, at = match[0], at + 1
        follows_operand = bool(tokens) and (tokens[-1].kind != "operator" or tokens[-1].text == ")")
        if match.lastgroup == "arrow":
            raise InvalidModel(
                f"has {word!r} at character {match.start() + 1}. An arrow belongs only in new(E -> I)."
            )
        if match.lastgroup == "operator" or (follows_operand and word in _BETWEEN_OPERANDS):
            tokens.append(Token("operator", _IN_PYTHON.get(word, word)))
        elif follows_operand:
            raise InvalidModel(
                f"has no operator between {checks.shown(found[at - 2][0])} and {checks.shown(word)}. "
                "A product needs its *."
            )
        elif (word in _BETWEEN_OPERANDS and word not in names) or _negates(word, following, names):
            tokens.append(Token("operator", word))
        elif word == "new" and following and following[0] == "(":
            if not counters:
                hint = " A product needs its *." * ("new" in names)
                raise InvalidModel(f"has new(...), but new cannot be used here.{hint}")
            counter, at = _counter(found, at + 1, names)
            tokens.append(counter)
        else:
            tokens.append(Token("number" if match.lastgroup == "number" else "name", word))
    return tokens


def known_name(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise InvalidModel(
            f"has the unknown name {checks.shown(name)}.{checks.hint(name, names)} "
            f"The names are {', '.join(names)}."
        )
    return name


def _negates(word: str, following: re.Match[str] | None, names: Collection[str]) -> bool:
    """Whether this is the keyword `not`. If it is also a name, it is the keyword only where a name cannot stand."""
    if word != "not" or word not in names:
        return word == "not"
    if following is None or following[0] in _BETWEEN_OPERANDS:
        return False
    return following.lastgroup != "operator" or following[0] == "("


def _counter(found: list[re.Match[str]], start: int, names: Collection[str]) -> tuple[Token, int]:
    """The counter whose first name is at `start`, and the position after its closing bracket."""
    for kinds in (["name"], ["name", "arrow", "name"]):
        end = start + len(kinds)
        if (
            end < len(found)
            and found[end][0] == ")"
            and [each.lastgroup for each in found[start:end]] == kinds
        ):
            move = " -> ".join(known_name(each[0], names) for each in found[start:end:2])
            return Token("counter", f"new({move})"), end + 1
    raise InvalidModel("must give new one compartment or one transition, as in new(I) or new(E -> I).")
