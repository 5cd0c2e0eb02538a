"""Models in TOML. Users keep these files, so what one means never changes within a version."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from numbers import Real
from typing import Any

from markovsir import checks
from markovsir.errors import InvalidData, InvalidModel
from markovsir.files import notation, subjects
from markovsir.files.decoding import Unreadable, text_in
from markovsir.files.edge_lists import GRAPH_KEYS, on_listed_graph
from markovsir.files.model_lookup import DECLARED, MULTITYPE, all_models, is_required
from markovsir.files.sbml import SbmlFile, is_xml
from markovsir.files.start_files import started_from_file
from markovsir.jobs.public_calls import public
from markovsir.models.continuous import ContinuousModel
from markovsir.models.derived.derivation import check_start_is_kept
from markovsir.models.interface import fields_of
from markovsir.models.multitype import Multitype
from markovsir.models.parameters import table_of
from markovsir.observations import Observation

_VERSION = 1
_LARGEST_FILE, _MOST_KEY_PARTS = 10**7, 100
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*+"?|'[^']*+'?|#.*""")
#: The fields of a declared model that are TOML tables.
_TABLES = ("initial", "transitions", "parameters", "triggers")
#: The keys that turn the model into another, in the order in which they apply.
DERIVING = (*GRAPH_KEYS, "dt", "rule", "start", "given")
#: The fields that are a count or a distribution of counts.
_RANDOM_COUNTS = ("contacts", "infected")
_GROUP_KEYS = ("susceptibles", "contacts")
#: The table that holds an observation, and its keys.
_OBSERVE, _OBSERVE_KEYS = "observe", ("columns", "parameters", "t0")
#: An expression knows these words, unless the user gives one of them a value.
_WORDS = {"t", "pi", "if", "else", "and", "or", "not"}


@public
def load_model(path: str | os.PathLike[str], /, **changes: Any) -> Any:
    r"""Read a model from a TOML or SBML file.

    The key `model` names the model, such as "sir" or "reed-frost", and the other keys are its parameters. A
    file with the tables [initial], [transitions] and [parameters] declares a `Compartmental` model, which may
    have [triggers]. A rate may be an expression in quotes, or a table such as `[[0, 2], [10, 0.5]]`. The keys
    `graph`, `dt`, `start` and `given` apply the model's `on_graph`, `stepped`, `starting_from` and `given`.

    An SBML file of Level 2 or 3 gives a `Compartmental` model. It needs the package python-libsbml.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    **changes
        Values that replace those in the file, or add those that it leaves out. For a declared model, the name
        of a compartment sets its initial count. A name such as "beta[10]" sets one entry of a table, as does
        a dotted name such as "susceptibility.child" for a `Multitype`.

    Returns
    -------
    Model or Multitype
        The model that the file describes.

    Raises
    ------
    InvalidModel
        If the file cannot be read or describes no valid model. The message names the file and, if it can, the
        line.

    Examples
    --------
    >>> import markovsir as ms
    >>> with open("house.toml", "w") as file:
    ...     print('model = "reed-frost"', "population = 5", "p = 0.1", sep="\n", file=file)
    >>> ms.load_model("house.toml", infected=2)
    ReedFrost(population=5, p=0.1, infected=2, community=0)
    """
    return _opened(path).model(changes)


@public
def load_observation(path: str | os.PathLike[str], /, **changes: Any) -> Observation:
    r"""Read the observation that a model file holds in its table [observe].

    That table has the arguments of `Observation`: `columns`, and optionally `parameters` and `t0`.

    Parameters
    ----------
    path : str or os.PathLike
        The model file.
    **changes
        Values that replace those of the observation's parameters, or its `t0`.

    Returns
    -------
    Observation
        For `observe=`.

    Raises
    ------
    InvalidModel
        If the file cannot be read or holds no valid observation.

    Examples
    --------
    >>> import markovsir as ms
    >>> with open("ward.toml", "w") as file:
    ...     print('model = "sir"', "[observe]", 'columns = { ill = "poisson(I)" }', sep="\n", file=file)
    >>> ms.load_observation("ward.toml")
    Observation({'ill': 'poisson(I)'})
    """
    if (observation := _opened(path).observation(changes)) is None:
        raise InvalidModel(
            f'{path} holds no observation. Add [observe], with columns = {{ ill = "poisson(I)" }}.'
        )
    return observation


def _opened(path: Any) -> "ModelFile":
    if not isinstance(path, str | os.PathLike):
        raise InvalidModel(f"path must be the path of a model file, not {checks.shown(path)}.")
    return ModelFile(os.path.expanduser(path))


class ModelFile:
    """A model file with valid syntax and keys. Its values are checked when the model is made."""

    def __init__(self, path: str) -> None:
        self._path = path
        try:
            self._text = text_in(path, _LARGEST_FILE).replace("\N{NO-BREAK SPACE}", " ")
            toml = "[transitions]" if is_xml(self._text) else self._text
            _check_keys(toml)
            self._values = tomllib.loads(toml, parse_float=notation.scalar)
        except Unreadable as problem:
            raise InvalidModel(f"{path} {problem}") from None
        except (ValueError, RecursionError) as error:
            raise InvalidModel(self._not_toml(error)) from None
        with self._blaming("version"):
            _check_version(self._values.pop("version", _VERSION))
        with self._blaming("model"):
            self._name = self._model_name()
        self.kind = _kinds()[self._name]
        self._fields = {field.name: field for field in fields_of(self.kind)}
        self._observation = self._observed(self._values.pop(_OBSERVE)) if _OBSERVE in self._values else None
        self._values = self._by_field()
        self._deriving = {
            key: self._values.pop(key) for key in DERIVING if key in self._values.keys() - self._fields
        }
        for key in "graph", "start":
            if isinstance(other := self._deriving.get(key), str):
                self._deriving[key] = os.path.join(os.path.dirname(path), os.path.expanduser(other))
        with self._blaming():
            self._sbml = SbmlFile(self._text) if is_xml(self._text) else None
        self._values = self._sbml.unchanged if self._sbml else self._values

    @property
    def given(self) -> set[str]:
        """The fields, and the parameters of a declared model, that the file gives a value."""
        return {*self._values, *self._values.get("parameters", ())}

    @property
    def declared_parameters(self) -> list[str]:
        """The names in [parameters] and those that expressions use, which may get their values only on loading."""
        if self._name != DECLARED:
            return []
        texts = [*self._values.get("transitions", {}).values(), *self._values.get("parameters", {}).values()]
        for condition, counts in self._values.get("triggers", {}).items():
            texts += [condition, *(counts.values() if isinstance(counts, dict) else ())]
        joined = ", ".join(text for text in texts if isinstance(text, str))
        used = [name for name in re.findall(r"\b[^\W\d]\w*\b(?!\s*\()", joined) if name != "N"]
        names = dict.fromkeys([*self._values.get("parameters", {}), *used])
        return [name for name in names if name not in self._values.get("initial", {})]

    @property
    def has_start(self) -> bool:
        return "start" in self._deriving

    @property
    def observed_parameters(self) -> list[str]:
        return list(self._observation.parameters) if self._observation else []

    def observation(self, changes: Mapping[str, Any]) -> Observation | None:
        numbers = {name: value if name == "t0" else _numbers(value) for name, value in changes.items()}
        return self._observation and self._observation.replace(**numbers)

    def _observed(self, table: Any) -> Observation:
        self._check_table(_OBSERVE, table)
        for key in table:
            if key not in _OBSERVE_KEYS:
                with self._blaming(key):
                    raise InvalidModel(
                        f"{key} is under [observe], whose keys are columns, parameters and t0."
                        f"{checks.hint(key, _OBSERVE_KEYS)} A column is written as in "
                        'columns = { ill = "poisson(I)" }, and a key of the model goes above the first line in '
                        "brackets."
                    )
        with self._blaming(_OBSERVE):
            if "columns" not in table:
                raise InvalidModel('[observe] needs columns, as in columns = { ill = "poisson(I)" }.')
            return Observation(table["columns"], _numbers(table.get("parameters")), t0=table.get("t0"))

    def model(self, changes: Mapping[str, Any], deriving: Mapping[str, Any] | None = None) -> Any:
        """`deriving` replaces the file's graph, steps, start and condition, whatever the model's own names are."""
        own = {*self.declared_parameters, *self._values.get("initial", ()), *self._fields}
        replaced = {key: changes[key] for key in DERIVING if key in changes.keys() - own}
        if twice := sorted(replaced.keys() & (deriving or {}).keys()):
            raise InvalidModel(f"{twice[0]} is given twice.")
        changes = {name: value for name, value in changes.items() if name not in replaced}
        replaced |= deriving or {}
        model = self._original(changes)
        for key in DERIVING:
            if (self._deriving | replaced).get(key) is not None:
                with nullcontext() if key in replaced else self._blaming(key):
                    counts = [*changes, *(() if key in replaced else self._values)]
                    model = derived(model, key, self._deriving | replaced, counts)
        return model

    def _original(self, changes: Mapping[str, Any]) -> Any:
        """Single entries are set once the model is made."""
        is_typed = self.kind is Multitype
        entries = [name for name in changes if ("." in name if is_typed else table_of(name))]
        model = self._model({name: value for name, value in changes.items() if name not in entries})
        values = {as_spelled(model, name) if is_typed else name: _numbers(changes[name]) for name in entries}
        return model.replace(**values) if values else model

    def _model(self, changes: Mapping[str, Any]) -> Any:
        values = self._changed(changes)
        with self._blaming(unless=[name.replace("-", "_") for name in changes]):
            required = [name for name, field in self._fields.items() if is_required(field)]
            if missing := [name for name in required if name not in values]:
                raise InvalidModel(f"The model {self._name} needs {' and '.join(missing)}.")
            values = {name: self._argument(name, value) for name, value in values.items()}
            return self._sbml.model(values) if self._sbml else self.kind(**values)

    def _model_name(self) -> str:
        """The model's standard name. The file may write it as reed-frost, reed_frost or ReedFrost."""
        names = sorted(_kinds())
        if "model" not in self._values and "transitions" not in self._values:
            known = {*_TABLES, *DERIVING, _OBSERVE}
            odd = [
                f"[{key}]"
                for key, each in self._values.items()
                if isinstance(each, dict) and key not in known
            ]
            advice = (
                f"A declared model has no {' or '.join(odd)}: its counts go under [initial], and its reactions under "
                "[transitions]."
                if odd
                else f"The models are {', '.join(names)}."
            )
            raise InvalidModel(f'There is no line such as model = "sir", and no [transitions]. {advice}')
        given = self._values.pop("model", DECLARED)
        letters = re.sub(r"[\s_-]", "", str(given).lower())
        spelled = next((name for name in names if name.replace("-", "") == letters), given)
        return checks.choice("model", spelled, names)

    def _by_field(self) -> dict[str, Any]:
        entries = list(self._values.items())
        for key, table in entries:
            if key in _TABLES and (self._name == DECLARED or key == "parameters"):
                self._check_table(key, table)
        if self._name != DECLARED:  # Its values may stand under [parameters], as a declared model's do.
            parameters = self._values.pop("parameters", {})
            entries = [*self._values.items(), *parameters.items()]
        values = {}
        for key, value in entries:
            with self._blaming(key):
                name = key.replace("-", "_")
                if name not in DERIVING:
                    others = (*DERIVING, _OBSERVE)
                    known = [*self._fields, *(others if checks.hint(name, others) else ())]
                    checks.choice(f"a key of the model {self._name}", name, known)
                if name in values:
                    raise InvalidModel(f"{name} is given twice.")
            values[name] = value
        return values

    def _check_table(self, name: str, table: Any) -> None:
        with self._blaming(name):
            if not isinstance(table, dict):
                raise InvalidModel(
                    f"{name} must be a table, under a line [{name}], not {checks.shown(table)}."
                )
        misplaced = table.keys() & {"version", "model", "susceptible_in", "infected_in"}
        if self._name == DECLARED:  # With a number, such a name is the user's own parameter or compartment.
            misplaced |= {key for key in DERIVING if isinstance(_numbers(table.get(key)), str | list | dict)}
        for key in misplaced:
            with self._blaming(key):
                raise InvalidModel(f"{key} is under [{name}]. Move it above the first line in brackets.")

    def _changed(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        values = dict(self._values)
        tables = dict.fromkeys(self.declared_parameters, "parameters")
        tables |= dict.fromkeys(values.get("initial", ()), "initial")
        for key, value in changes.items():
            name = key.replace("-", "_")
            unused = _WORDS - self.given - {*values.get("initial", ()), name}
            known = [each for each in tables | self._fields if each not in unused]
            checks.choice(f"a value to change in {self._path}", name, known)
            if name in tables:
                values[tables[name]] = {**values.get(tables[name], {}), name: value}
            else:
                values[name] = value
        return values

    def _argument(self, name: str, value: Any) -> Any:
        if self._name == DECLARED:
            return _declared(name, value)
        if self._name == MULTITYPE:
            return _numbers(value)
        if isinstance(value, str):
            return notation.parameter(name, value, self._fields[name].type)
        if self._fields[name].type is checks.Real:
            return _varying(name, value)
        if name == "groups" and isinstance(value, list):
            return [_group(group) for group in value]
        return _random_count(name, value) if name in _RANDOM_COUNTS else value

    @contextmanager
    def _blaming(self, key: str | None = None, unless: Collection[str] = ()) -> Iterator[None]:
        """Prefix an InvalidModel with the file and the line of `key`, or of the key that its message is about."""
        try:
            yield
        except (InvalidModel, InvalidData) as error:
            key = key or subjects.key_of(str(error), self._values)
            lines = []
            # A dotted name may stand in a table, and the line of that table is then given.
            while key and key not in unless and not (lines := self._lines_of(key)):
                key = key.rpartition(".")[0]
            raise InvalidModel(
                f"{self._path}{f', line {lines[0]}' if len(lines) == 1 else ''}: {error}"
            ) from None

    def _lines_of(self, key: str) -> list[int]:
        spelled = r"\s*".join(map(re.escape, key.split()))
        start = re.compile(rf"""\s*\[*\s*(?:triggers\s*\.\s*)?["']?\s*{spelled}\s*["']?\s*[=\].]""")
        return [k for k, line in enumerate(self._text.split("\n"), 1) if start.match(line)]

    def _not_toml(self, error: Exception) -> str:
        place = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", str(error))
        if not place:
            return f"{self._path} is not valid TOML: {error}."
        line = self._text.split("\n")[int(place[2]) - 1].strip()
        return (
            f"{self._path}, line {place[2]}, column {place[3]}: {line[:80]!r} is not valid TOML. {place[1]}. "
            'Decimals take a point, and all but plain numbers go in straight quotes, as in "1/7" and "S -> I".'
        )


def derived(model: Any, key: str, deriving: Mapping[str, Any], given_values: Collection[str]) -> Any:
    """With one of a graph, steps, a start and a condition. `given_values` names the values that were set too."""
    value = deriving[key]
    if isinstance(model, Multitype):
        raise InvalidModel(f"Multitype has no Markov chain, so it takes no {key!r}.")
    if key == "graph":
        return on_listed_graph(model, **{name: deriving[name] for name in GRAPH_KEYS if name in deriving})
    if key in GRAPH_KEYS:
        if deriving.get("graph") is None:
            raise InvalidModel(f"{key} needs a graph, which is the path of a list of edges.")
        return model
    if key == "dt":
        if not isinstance(model, ContinuousModel):
            raise InvalidModel(f"{type(model).__name__} is in discrete time already, so it takes no 'dt'.")
        return model.stepped(value, deriving.get("rule") or "exponential")
    if key == "rule":
        if deriving.get("dt") is None:
            raise InvalidModel("rule needs dt, which is the length of a step.")
        return model
    if key == "given":
        return model.given(value)
    check_start_is_kept(model, given_values)
    if isinstance(value, str | os.PathLike):
        return started_from_file(model, os.fspath(value))
    return model.starting_from(_start_columns(value))


def _start_columns(start: Any) -> Any:
    """Read a start that is a list of rows, or a table with a list for each column."""
    if isinstance(start, list) and start and all(isinstance(row, dict) for row in start):
        if odd := [row for row in start if row.keys() != start[0].keys()]:
            raise InvalidModel(
                f"Each row of the start must have the same keys, but one has {', '.join(start[0])} and another "
                f"{', '.join(odd[0])}."
            )
        start = {name: [row[name] for row in start] for name in start[0]}
    if isinstance(start, dict):
        if misplaced := [name for name, column in start.items() if isinstance(column, str | Real)]:
            raise InvalidModel(
                f"{misplaced[0]} is under [start], where each key must have a list with a value for each row. If it "
                "is no column of the start, move it above the first line in brackets."
            )
    elif isinstance(start, list | Real):
        raise InvalidModel(f"start must be the path of a table, or its rows, not {checks.shown(start)}.")
    return _numbers(start)


def _kinds() -> dict[str, Any]:
    return {**all_models(), MULTITYPE: Multitype}


def _check_keys(text: str) -> None:
    """Refuse a key with very many dotted parts, for which the TOML parser takes quadratic time."""
    if text.count(".") > _MOST_KEY_PARTS:
        for number, line in enumerate(text.split("\n"), 1):
            # Dots in strings and comments do not count. In a list of numbers, commas stand between them.
            parts = re.split(r"[,=]", _STRING_OR_COMMENT.sub("", line))
            if max(part.count(".") for part in parts) > _MOST_KEY_PARTS:
                raise Unreadable(f"has a key of more than {_MOST_KEY_PARTS} dotted parts in line {number}.")


def _check_version(version: Any) -> None:
    if checks.count("version", version, least=1) > _VERSION:
        raise InvalidModel(
            f"The file is in version {version} of the format, and this markovsir reads version {_VERSION}. "
            "Upgrade markovsir."
        )


def _declared(name: str, value: Any) -> Any:
    if name == "initial" and isinstance(value, dict):
        return _numbers(value)
    if name == "parameters" and isinstance(value, dict):
        return {key: _varying(key, each) for key, each in value.items()}
    if name not in _TABLES and isinstance(value, str) and "," in value:
        return [compartment.strip() for compartment in value.split(",")]
    return value


def _varying(name: str, value: Any) -> Any:
    """Read a number, an expression, or a table of times and values."""
    if isinstance(value, str):
        return notation.varying(name, value)
    if isinstance(value, dict):
        if any(isinstance(each, dict) for each in value.values()):
            raise InvalidModel(
                f"The table of {name} has a key with a point, at which TOML splits it. Write the table as pairs of a "
                "time and a value, as in [[0, 2], [2.5, 1]]."
            )
        return notation.mapping(name, ((_numbers(time), _numbers(each)) for time, each in value.items()))
    if isinstance(value, list) and not all(isinstance(row, list | tuple) and len(row) == 2 for row in value):
        raise InvalidModel(
            f"{name} must be a number, an expression, or pairs of a time and a value such as [[0, 2], [10, 0.5]], not "
            f"{checks.shown(value)}."
        )
    return _numbers(value)


def _numbers(value: Any) -> Any:
    """Read the numbers that are written as text, such as "1/7", in nested tables and lists."""
    if isinstance(value, dict):
        return {key: _numbers(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_numbers, value))
    return notation.scalar(value) if isinstance(value, str) else value


def as_spelled(model: Multitype, name: str) -> str:
    """A dotted name with its types as the model spells them. The command turns "0-4" into "0_4"."""
    types = {each.replace("-", "_"): each for each in model.types} | {each: each for each in model.types}
    field, *keys = name.split(".")
    return ".".join([field, *(types.get(key, key) for key in keys)])


def _group(group: Any) -> Any:
    """Read a group, which is a pair [susceptibles, contacts] or a table with those two keys."""
    if isinstance(group, dict):
        for key in group:
            checks.choice("a key of a group", key, _GROUP_KEYS)
        if len(group) < len(_GROUP_KEYS):
            raise InvalidModel(f"Each group needs both susceptibles and contacts, not {checks.shown(group)}.")
        group = [group[key] for key in _GROUP_KEYS]
    is_pair = isinstance(group, list) and len(group) == 2
    return (group[0], _random_count("contacts", group[1])) if is_pair else group


def _random_count(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return notation.parameter(name, value, Any)
    if not isinstance(value, dict):
        return value
    if "distribution" in value:
        return _distribution(**value)
    chances = ((notation.scalar(str(count)), chance) for count, chance in value.items())
    return notation.mapping(name, chances)


def _distribution(distribution: Any, **given: Any) -> Any:
    """One of SciPy's discrete distributions, with its parameters by SciPy's names."""
    import scipy.stats

    known = {name: law for name, law in vars(scipy.stats).items() if isinstance(law, scipy.stats.rv_discrete)}
    known.pop("poisson_binom", None)  # Its parameter is an array.
    law = known[checks.choice("distribution", distribution, known)]
    shapes = re.findall(r"\w+", law.shapes or "")
    for name in given:
        checks.choice(f"a parameter of {distribution}", name, [*shapes, "loc"])
    if missing := [name for name in shapes if name not in given]:
        raise InvalidModel(f"The distribution {distribution} needs {' and '.join(missing)}.")
    numbers = {name: checks.real(f"{name} of {distribution}", value) for name, value in given.items()}
    return law(**{name: n if isinstance(n, int) else float(n) for name, n in numbers.items()})
