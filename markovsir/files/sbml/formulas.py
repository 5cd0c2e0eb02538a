"""From MathML to the text of an expression, with function definitions written out."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from markovsir.errors import InvalidModel
from markovsir.expressions.parsing import DEEPEST, LONGEST
from markovsir.files.sbml.document import named

#: How tightly the outermost operation of a text binds.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, POWER, ATOM = range(7)
#: Functions may call one another, so a short formula can have very many nodes.
_MOST_NODES = 10 * LONGEST
#: The value that SBML Level 3 fixes.
_AVOGADRO = "6.02214179e23"
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_SAME = {"abs": "abs", "exp": "exp", "ln": "log", "floor": "floor", "sin": "sin", "cos": "cos"}
_TRUNCATED = "(floor({0}/{1}) if {0}/{1} >= 0 else -floor(-{0}/{1}))"
#: By name and number of arguments. SBML's quotient rounds towards 0, and its remainder has the sign of the dividend.
_WRITTEN_OUT = {
    ("ceiling", 1): "-floor(-{0})",
    ("tan", 1): "sin({0})/cos({0})",
    ("cot", 1): "cos({0})/sin({0})",
    ("sec", 1): "1/cos({0})",
    ("csc", 1): "1/sin({0})",
    ("sinh", 1): "(exp({0}) - exp(-{0}))/2",
    ("cosh", 1): "(exp({0}) + exp(-{0}))/2",
    ("tanh", 1): "(1 - exp(-2*abs({0})))/(1 + exp(-2*abs({0})))*(1 if {0} >= 0 else -1)",
    ("log", 2): "log({1})/log({0})",
    ("root", 2): "{1}^(1/{0})",
    ("quotient", 2): _TRUNCATED,
    ("rem", 2): "{0} - {1}*" + _TRUNCATED,
}


class Text(NamedTuple):
    text: str
    binding: int = ATOM

    def within(self, binding: int) -> str:
        """As an operand that must bind at least so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def condition(self) -> "Text":
        """In SBML a number is true unless it is 0."""
        return self if self.binding in (LOGIC, COMPARISON) else Text(f"{self.within(SUM)} != 0", COMPARISON)


_TRUE, _FALSE = Text("0 == 0", COMPARISON), Text("0 != 0", COMPARISON)


def number(value: float | Decimal) -> Text:
    if not math.isfinite(value):
        raise InvalidModel(f"has the number {value}, which is not finite.")
    return Text(str(value).removesuffix(".0"), SUM if str(value).startswith("-") else ATOM)


def formula(model: Any, element: Any, meaning: Callable[[str], Text], owner: Any = None) -> Text:
    """The math of an element. An error names its `owner`, which by default is the element itself."""
    try:
        return _Writer(model).written(element.getMath(), meaning, 0)
    except InvalidModel as cause:
        raise InvalidModel(f"{named(element if owner is None else owner)} {cause}") from None


class _Writer:
    def __init__(self, model: Any) -> None:
        import libsbml

        self._model, self._libsbml, self._nodes = model, libsbml, 0

    def written(self, node: Any, meaning: Callable[[str], Text], depth: int) -> Text:
        if node is None:
            raise InvalidModel("lacks a formula.")
        self._nodes += 1
        if depth > 2 * DEEPEST:
            raise InvalidModel("is nested too deeply, or calls a function that calls itself.")
        operands = [self.written(child, meaning, depth + 1) for child in self._operands(node)]
        if node.getType() == self._libsbml.AST_FUNCTION:
            found = self._called(node.getName(), operands, depth)
        else:
            found = self._leaf(node, meaning) or _applied(self._operation(node), operands)
        if len(found.text) > LONGEST or self._nodes > _MOST_NODES:
            raise InvalidModel(
                f"has more than {LONGEST:,} characters when it is written out, which is the limit. Move parts of it "
                "into assignment rules."
            )
        return found

    def _operands(self, node: Any) -> list[Any]:
        """libsbml holds a long sum or product as pairs that are nested to the left."""
        later: list[Any] = []
        while (
            node.getType() in (self._libsbml.AST_PLUS, self._libsbml.AST_TIMES)
            and node.getNumChildren() == 2
            and node.getChild(0).getType() == node.getType()
        ):
            later.append(node.getChild(1))
            node = node.getChild(0)
        return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]

    def _leaf(self, node: Any, meaning: Callable[[str], Text]) -> Text | None:
        libsbml, kind = self._libsbml, node.getType()
        if kind == libsbml.AST_NAME:
            return meaning(node.getName())
        if kind == libsbml.AST_INTEGER:
            return number(node.getInteger())
        if kind == libsbml.AST_RATIONAL:
            return _applied("/", [number(node.getNumerator()), number(node.getDenominator())])
        if kind == libsbml.AST_REAL_E:  # The product of the two floats would be rounded.
            return number(float(f"{Decimal(number(node.getMantissa()).text):f}e{node.getExponent()}"))
        if kind == libsbml.AST_REAL:
            return number(node.getReal())
        return {
            libsbml.AST_NAME_TIME: Text("t"),
            libsbml.AST_NAME_AVOGADRO: Text(_AVOGADRO),
            libsbml.AST_CONSTANT_PI: Text("pi"),
            libsbml.AST_CONSTANT_E: Text("exp(1)"),
            libsbml.AST_CONSTANT_TRUE: _TRUE,
            libsbml.AST_CONSTANT_FALSE: _FALSE,
        }.get(kind)

    def _operation(self, node: Any) -> str:
        """The name of a csymbol is whatever the file calls it, so only its type tells what it is."""
        if node.getType() == self._libsbml.AST_FUNCTION_DELAY:
            raise InvalidModel("uses a delay, which a Markov chain cannot remember. Add stages in its place.")
        if url := node.getDefinitionURLString():
            raise InvalidModel(f"uses {url.rpartition('/')[2]}, which is not supported.")
        return str(node.getCharacter() if node.isOperator() else node.getName())

    def _called(self, name: str, operands: list[Text], depth: int) -> Text:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise InvalidModel(f"calls {name}, which has no function definition.")
        # By a convention, such a function draws a random number, and its body gives only the mean.
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise InvalidModel(f"calls {name}, which draws a random number. That is not supported.")
        names = [function.getArgument(k).getName() for k in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise InvalidModel(f"calls {name} with {len(operands)} arguments, but it takes {len(names)}.")
        return self.written(
            function.getBody(), _arguments(name, dict(zip(names, operands, strict=True))), depth + 1
        )


def _arguments(function: str, values: Mapping[str, Text]) -> Callable[[str], Text]:
    def meaning(name: str) -> Text:
        if name not in values:
            raise InvalidModel(f"calls {function}, which uses {name} although that is none of its arguments.")
        return values[name]

    return meaning


def _applied(name: str, operands: list[Text]) -> Text:
    match name, operands:
        case "+" | "*", []:
            return number(int(name == "*"))
        case "+" | "*" | "min" | "max", [only]:
            return only
        case "-", [only]:
            return Text(f"-{only.within(POWER)}", SUM)
        case "+", _:
            return Text(" + ".join(each.within(SUM) for each in operands), SUM)
        case "-", [a, b]:
            return Text(f"{a.within(SUM)} - {b.within(PRODUCT)}", SUM)
        case "*", _:
            return Text("*".join(each.within(PRODUCT) for each in operands), PRODUCT)
        case "/", [a, b]:
            return Text(f"{a.within(PRODUCT)}/{b.within(POWER)}", PRODUCT)
        case "^" | "power", [a, b]:
            return Text(f"{a.within(ATOM)}^{b.within(ATOM)}", POWER)
        case "min" | "max", [_, *_]:
            return Text(f"{name}({', '.join(each.text for each in operands)})")
        case _, [only] if name in _SAME:
            return Text(f"{_SAME[name]}({only.text})")
        case _, [_, _, *_] if name in _RELATIONS:
            return Text(f" {_RELATIONS[name]} ".join(each.within(SUM) for each in operands), COMPARISON)
        case "and" | "or", _:
            joined = f" {name} ".join(each.condition.within(COMPARISON) for each in operands)
            return Text(joined, LOGIC) if operands else _TRUE if name == "and" else _FALSE
        case "not", [only]:
            return Text(f"not ({only.condition.text})", LOGIC)
        case "implies", [a, b]:
            return _applied("or", [_applied("not", [a]), b])
        case "xor", _:
            return Text(
                f"{_applied('+', [each.condition for each in operands]).within(ATOM)} % 2 == 1", COMPARISON
            )
        case "piecewise", [_, *_]:
            # Where no piece holds and there is no otherwise, the value is undefined.
            last = operands[-1].text if len(operands) % 2 else "1/0"
            pieces = zip(operands[::2], operands[1::2], strict=False)
            return Text(
                "".join(f"{a.within(LOGIC)} if {b.condition.text} else " for a, b in pieces) + last, CHOICE
            )
    if template := _WRITTEN_OUT.get((name, len(operands))):
        return Text(template.format(*(each.within(ATOM) for each in operands)), SUM)
    raise InvalidModel(
        f"uses {name} with {len(operands)} argument{'s' * (len(operands) != 1)}, which is not supported."
    )
