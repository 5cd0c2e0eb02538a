"""From text to a tree, by a whitelist over Python's `ast`.

The text is first split into tokens, and each name and number is swapped for a placeholder. So `lambda` is
a name like any other, a number keeps the digits that were typed, and `^` binds as tightly as `**`.
"""

import ast
import re
from collections.abc import Collection
from fractions import Fraction

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.expressions.trees import Expression, Operation

LONGEST, DEEPEST = 2000, 100
NAME = re.compile(r"[^\W\d]\w*")

#: The functions that a rate may call, each with its least and greatest number of arguments. A function also needs its
#: values in `trees`, its instruction in `programs`, and its rules in `signs` and `intervals`.
_FUNCTIONS = {"min": (2, LONGEST), "max": (2, LONGEST), "exp": (1, 1), "log": (1, 1), "sqrt": (1, 1)}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<operator>\*\*|[-+*/^(),])|\S"
)
_ALLOWED = "numbers, names, + - * / ** ^, round brackets, min, max, exp, log and sqrt"
_TOO_DEEP = f"is nested more than {DEEPEST} deep, which is the limit."


def parse(text: str, names: Collection[str]) -> Expression:
    """Parse a rate. The message of an InvalidModel raised here completes the sentence "the rate ..."."""
    if len(text) > LONGEST:
        raise InvalidModel(f"has {len(text):,} characters, and the limit is {LONGEST:,}.")
    tokens = list(_TOKEN.finditer(text))
    if not tokens:
        raise InvalidModel("is empty.")
    for token, before in zip(tokens, [None, *tokens], strict=False):
        if not token.lastgroup:
            raise InvalidModel(f"has {token[0]!r} at character {token.start() + 1}. It may have {_ALLOWED}.")
        if before and token.lastgroup != "operator" and (before.lastgroup != "operator" or before[0] == ")"):
            raise InvalidModel(
                f"has no operator between {checks.shown(before[0])} and {checks.shown(token[0])}. "
                "A product needs its *."
            )
    safe = (
        token[0].replace("^", "**") if token.lastgroup == "operator" else f"_{k}"
        for k, token in enumerate(tokens)
    )
    try:
        tree = ast.parse(" ".join(safe), mode="eval")
    except (RecursionError, MemoryError):
        raise InvalidModel(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise InvalidModel(_TOO_DEEP) from None
        if text.count("(") != text.count(")"):
            raise InvalidModel("has a bracket without its partner.") from None
        raise InvalidModel("has an operator or a comma where it makes no sense.") from None
    return _TreeBuilder(tokens, names).read(tree.body, 0)


class _TreeBuilder:
    def __init__(self, tokens: list[re.Match[str]], names: Collection[str]) -> None:
        self._tokens = {f"_{k}": token for k, token in enumerate(tokens)}
        self._names = names

    def read(self, node: ast.expr, depth: int) -> Expression:
        if depth > DEEPEST:
            raise InvalidModel(_TOO_DEEP)
        match node:
            case ast.Name(placeholder):
                return self._leaf(self._tokens[placeholder])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.read(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return Operation("*", (Fraction(-1), self.read(operand, depth + 1)))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = self.read(left, depth + 1), self.read(right, depth + 1)
                return Operation(_OPERATORS[type(operator)], operands)
            case ast.Call(ast.Name(placeholder), arguments, []):
                name = self._function(self._tokens[placeholder][0], len(arguments))
                return Operation(name, tuple(self.read(argument, depth + 1) for argument in arguments))
            case ast.Call(_, _, []):
                raise InvalidModel("has no operator before a bracket. A product needs its *.")
        raise InvalidModel(f"is not one formula of {_ALLOWED}. Decimals take a point, not a comma.")

    def _leaf(self, token: re.Match[str]) -> Expression:
        text = token[0]
        if token.lastgroup == "number":
            try:
                return Fraction(checks.real("a number", text))
            except InvalidModel:
                raise InvalidModel(f"has the number {checks.shown(text)}, which is out of range.") from None
        if text not in self._names:
            raise InvalidModel(
                f"has the unknown name {checks.shown(text)}.{checks.hint(text, self._names)} "
                f"The names are {', '.join(self._names)}."
            )
        return text

    def _function(self, name: str, count: int) -> str:
        if name not in _FUNCTIONS:
            is_factor = name in self._names or not NAME.fullmatch(name)
            hint = " A product needs its *." if is_factor else checks.hint(name, _FUNCTIONS)
            raise InvalidModel(
                f"calls {checks.shown(name)}, but the functions are {', '.join(_FUNCTIONS)}.{hint}"
            )
        fewest, most = _FUNCTIONS[name]
        if not fewest <= count <= most:
            needed = "one argument" if most == 1 else "two arguments or more"
            raise InvalidModel(f"calls {name} with {count}, but it takes {needed}.")
        return name
