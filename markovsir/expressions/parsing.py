"""From text to a tree, by a whitelist over Python's `ast`.

The text is first split into tokens, and each name and number is swapped for a placeholder. So `lambda` is
a name like any other, a number keeps the digits that were typed, and `^` binds as tightly as `**`.
"""

import ast
from collections.abc import Collection
from fractions import Fraction

from markovsir import checks
from markovsir.errors import InvalidModel
from markovsir.expressions.tokens import ALLOWED, NAME, Token, known_name, tokens_of
from markovsir.expressions.trees import PI, Expression, Operation, is_condition

__all__ = ["DEEPEST", "LONGEST", "NAME", "parse", "parse_condition"]

LONGEST, DEEPEST = 2000, 100

#: The functions that may be called, each with its least and greatest number of arguments. A function also needs its
#: values in `trees`, its instruction in `programs`, and its rules in `signs` and `intervals`.
FUNCTIONS = {"min": (2, LONGEST), "max": (2, LONGEST)} | dict.fromkeys(
    ("exp", "log", "sqrt", "sin", "cos", "abs", "floor"), (1, 1)
)
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: "<", ast.GtE: "<=", ast.Eq: "==", ast.NotEq: "!="}
#: The tree of a < b < c holds b twice, so nested chains could double its size at each level.
_MOST_NODES = 4 * LONGEST
_TOO_DEEP = f"is nested more than {DEEPEST} deep, which is the limit."
_COMPARE = "A condition compares numbers, as in I > 0."


def parse(text: str, names: Collection[str], *, counters: bool = False) -> Expression:
    """Parse a number, such as a rate. A condition counts as 1 where it holds, and as 0 elsewhere.

    With `counters`, new(I) and new(E -> I) become names with exactly that spelling. The message of an InvalidModel
    raised here completes a sentence such as "the rate ...".
    """
    if len(text) > LONGEST:
        raise InvalidModel(f"has {len(text):,} characters, and the limit is {LONGEST:,}.")
    tokens = tokens_of(text, names, counters=counters)
    if not tokens:
        raise InvalidModel("is empty.")
    safe = [token.text if token.kind == "operator" else f"_{k}" for k, token in enumerate(tokens)]
    try:
        tree = ast.parse(" ".join(safe), mode="eval")
    except (RecursionError, MemoryError):
        raise InvalidModel(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise InvalidModel(_TOO_DEEP) from None
        if text.count("(") != text.count(")"):
            raise InvalidModel("has a bracket without its partner.") from None
        if safe.count("if") != safe.count("else") or safe[0] == "if":
            raise InvalidModel("must use if and else in the form 'a if condition else b'.") from None
        raise InvalidModel("has an operator or a comma where it makes no sense.") from None
    return _TreeBuilder(tokens, names).read(tree.body, 0)


def parse_condition(text: str, names: Collection[str], *, counters: bool = False) -> Expression:
    """Like `parse`, for text that must be a condition."""
    expression = parse(text, names, counters=counters)
    if not is_condition(expression):
        raise InvalidModel(f"is a number, not a condition. {_COMPARE}")
    return expression


class _TreeBuilder:
    def __init__(self, tokens: list[Token], names: Collection[str]) -> None:
        self._tokens = {f"_{k}": token for k, token in enumerate(tokens)}
        self._names, self._nodes = names, 0

    def read(self, node: ast.expr, depth: int) -> Expression:
        self._nodes += 1
        if depth > DEEPEST:
            raise InvalidModel(_TOO_DEEP)
        if self._nodes > _MOST_NODES:
            raise InvalidModel("has too many chained comparisons inside one another.")
        match node:
            case ast.Name(placeholder):
                return self._leaf(self._tokens[placeholder])
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.read(operand, depth + 1)
            case ast.UnaryOp(ast.USub(), operand):
                return Operation("*", (Fraction(-1), self.read(operand, depth + 1)))
            case ast.UnaryOp(ast.Not(), operand):
                return Operation("not", (self._condition(operand, depth + 1, "not"),))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = self.read(left, depth + 1), self.read(right, depth + 1)
                return Operation(_OPERATORS[type(operator)], operands)
            case ast.BoolOp(connective, values):
                name = "and" if isinstance(connective, ast.And) else "or"
                return Operation(name, tuple(self._condition(value, depth + 1, name) for value in values))
            case ast.Compare(left, relations, rights):
                links = tuple(
                    self._comparison(*link, depth + 1)
                    for link in zip([left, *rights], relations, rights, strict=False)
                )
                return Operation("and", links) if len(links) > 1 else links[0]
            case ast.IfExp(test, body, otherwise):
                condition = self._condition(test, depth + 1, "if")
                return Operation(
                    "if", (condition, self.read(body, depth + 1), self.read(otherwise, depth + 1))
                )
            case ast.Call(ast.Name(placeholder), arguments, []):
                name = self._function(self._tokens[placeholder].text, len(arguments))
                return Operation(name, tuple(self.read(argument, depth + 1) for argument in arguments))
            case ast.Call(_, _, []):
                raise InvalidModel("has no operator before a bracket. A product needs its *.")
        raise InvalidModel(f"is not one formula of {ALLOWED}. Decimals take a point, not a comma.")

    def _condition(self, node: ast.expr, depth: int, keyword: str) -> Expression:
        expression = self.read(node, depth)
        if not is_condition(expression):
            raise InvalidModel(f"has a number where {keyword!r} needs a condition. {_COMPARE}")
        return expression

    def _comparison(self, left: ast.expr, relation: ast.cmpop, right: ast.expr, depth: int) -> Expression:
        a, b = self.read(left, depth), self.read(right, depth)
        return Operation(
            _COMPARISONS[type(relation)], (b, a) if isinstance(relation, ast.Gt | ast.GtE) else (a, b)
        )

    def _leaf(self, token: Token) -> Expression:
        kind, text = token
        if kind == "number":
            try:
                return Fraction(checks.real("a number", text))
            except InvalidModel:
                raise InvalidModel(f"has the number {checks.shown(text)}, which is out of range.") from None
        if text == "pi" and text not in self._names:
            return PI
        return text if kind == "counter" else known_name(text, self._names)

    def _function(self, name: str, count: int) -> str:
        if name not in FUNCTIONS:
            is_factor = name in self._names or name == "pi" or not NAME.fullmatch(name)
            hint = " A product needs its *." if is_factor else checks.hint(name, FUNCTIONS)
            raise InvalidModel(
                f"calls {checks.shown(name)}, but the functions are {', '.join(FUNCTIONS)}.{hint}"
            )
        fewest, most = FUNCTIONS[name]
        if not fewest <= count <= most:
            needed = "one argument" if most == 1 else "two arguments or more"
            raise InvalidModel(f"calls {name} with {count}, but it takes {needed}.")
        return name
