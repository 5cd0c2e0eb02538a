"""Which column is which: by the headings that people and their tools write, or as the user says."""

import copy
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from markovsir import checks
from markovsir.errors import InvalidData, InvalidModel

#: The name of each column in order, or a mapping from some headings to their names. None leaves one out.
Columns: TypeAlias = Sequence[str | None] | Mapping[Any, str | None] | None

#: Other headings for each name, the most reliable first. The headings within one string are equally reliable.
_SYNONYMS = {
    "run": (
        "runs sim simulation replicate replication rep repeat repetition realization realisation trajectory trial",
        "iteration iter particle node .id",
        "seed",
    ),
    "time": (
        "t times timestamp",
        "day days week weeks month months hour hours",
        "date dates datetime",
        "step steps timestep tick ticks generation",
    ),
    "S": ("susceptible susceptibles sus susc",),
    "E": ("exposed latent",),
    "I": ("infected infecteds infectious infective infectives inf",),
    "R": ("recovered recovereds removed rec", "immune resistant"),
    "final_size": ("finalsizes outbreaksize epidemicsize finaloutbreaksize totalinfected totalcases",),
    "duration": ("durations extinctiontime timetoextinction outbreakduration epidemicduration",),
    "peak": ("peaks peaksize peaki peakinfected peakinfectious peakprevalence maxi imax maxinfected",),
    "susceptible": ("susceptibles initialsusceptible initialsusceptibles",),
    "infected": ("initialinfected initialcases indexcases primarycases infectives",),
    "cases": ("secondarycases furthercases",),
    "households": ("frequency freq families outbreaks",),
    "chain": ("chains",),
    "node": ("nodeid vertex agent agentid person personid individual who", "id"),
    "state": ("status newstate compartment",),
    "infector": ("source from by",),
    "infectee": ("target to",),
    "frequency": ("freq frequencies tally occurrences",),
}
#: Words that only say that something is counted, as in `s.num` and `count turtles with [infected?]`.
_COUNTING = {"n", "num", "number", "count", "of", "with", "turtles", "agents", "people", "persons"}
_DECORATION = re.compile(r"\(t\)$|\.particlenumber$", re.IGNORECASE)
_UNIT_OF_TIME = re.compile(
    r"(?<=\w)(\s*[(\[][^()\[\]]*[)\]]|[ _.](in[ _])?(s|h|d|hours|days|weeks|months|years))$", re.IGNORECASE
)
_BETWEEN_WORDS = re.compile(r"[\s_.\-\[\]()?:#]+|(?<=[a-z])(?=[A-Z])")
#: Matches a qualified heading, such as `Susceptible_total` or `epydemic.sir.S`.
_QUALIFIED = re.compile(r"(.+)[_ .]total|(?:\w+\.){2,}(\w+)", re.IGNORECASE)
#: Added to the rank of a match that needed the qualifier to be removed.
_WEAKEST = 10
_LEFT_OUT = (None, "", "_", "-")


def tidy(heading: object) -> str:
    """The heading without invisible characters, and with Unicode forms and spaces normalised."""
    text = unicodedata.normalize("NFKC", str(heading))
    return " ".join("".join(c for c in text if unicodedata.category(c) != "Cf").split())


def _key(heading: str, name: str) -> str:
    """The heading's words run together, without those that do not matter in a column for this name."""
    if heading == ".id":
        return heading
    if name in ("time", "duration"):
        heading = _UNIT_OF_TIME.sub("", heading)
    words = words_of(_DECORATION.sub("", heading))
    if name in ("run", "time"):  # A run number is a run, but a number of runs is a setting.
        return "".join(words[:-1] if words and words[-1] in ("number", "num", "no", "id") else words)
    return "".join(word for word in words if word not in _COUNTING)


def _match_rank(heading: str, name: str) -> int | None:
    """How well a heading matches a name: 0 if they are equal, higher for a weaker match, and None for no match."""
    if heading == name:
        return 0
    key = _key(heading, name)
    # A lone i or r may be an index or a rate, so it ranks no better than a synonym such as "infected".
    if heading.casefold() == name.casefold() or (key and key == _key(name, name)):
        return 1 if len(name) > 1 else 2
    return next((2 + rank for rank, keys in enumerate(_SYNONYMS.get(name, ())) if key in keys.split()), None)


class Naming:
    """The names that a caller understands, and what the user has said about them."""

    def __init__(
        self,
        names: Iterable[str],
        columns: Columns,
        totals: Collection[str] = (),
        by_request: Collection[str] = (),
    ) -> None:
        """Check the user's `columns` against the names.

        `totals` are names that the user did not choose, so a lone s, i or r does not match them. A name in
        `by_request` is used only if `columns` gives it.
        """
        self._matched_names = list(dict.fromkeys(names))
        self._names, self._totals = list(dict.fromkeys([*self._matched_names, *by_request])), totals
        self._in_order: list[str | None] | None = None
        self._by_heading: dict[str, str | None] = {}
        if isinstance(columns, Mapping):
            pairs: list[tuple[Any, Any]] = list(columns.items())
            if all(key in self._names for key, _ in pairs) and any(
                value not in (*self._names, *_LEFT_OUT) for _, value in pairs
            ):
                pairs = [(heading, name) for name, heading in pairs]
            self._by_heading = {tidy(heading): self._checked(name) for heading, name in pairs}
        elif isinstance(columns, str):
            self._in_order = [self._checked(name.strip()) for name in columns.split(",")]
        elif isinstance(columns, Iterable) and not isinstance(columns, set):
            self._in_order = [self._checked(name) for name in columns]
        elif columns is not None:
            raise InvalidData(f"columns must be a list of names or a dict, not {checks.shown(columns)}.")
        given = [name for name in self._in_order or self._by_heading.values() if name]
        if twice := [name for name in given if given.count(name) > 1]:
            raise InvalidData(f"columns gives the name {twice[0]!r} to more than one column.")

    def _checked(self, name: Any) -> str | None:
        """Whatever is recognised as a heading will do as a name, so "date" means time."""
        if isinstance(name, str) and name not in self._names:
            meant = [each for each in self._names if is_like(name, each)]
            name = meant[0] if len(meant) == 1 else name
        try:
            return None if name in _LEFT_OUT else checks.choice("A name in columns", name, self._names)
        except InvalidModel as error:
            raise InvalidData(f"{error} None or '-' leaves a column out.") from None

    @property
    def is_in_order(self) -> bool:
        return self._in_order is not None

    def recognised(self, cells: Iterable[str]) -> int:
        """How many of these cells could be headings of columns that are wanted."""
        cells = set(map(tidy, cells))
        plain = _unqualified(cells)
        return sum(
            cell in self._by_heading
            or any(_match_rank(plain.get(cell, cell), name) is not None for name in self._matched_names)
            for cell in cells
        )

    def stated(self, headings: Sequence[str]) -> set[int]:
        """The columns that the user has named or left out."""
        return {k for k, heading in enumerate(headings) if self.is_in_order or heading in self._by_heading}

    def within(self, headings: Collection[str]) -> "Naming":
        """A copy that keeps only the user's names for these headings."""
        narrowed = copy.copy(self)
        narrowed._by_heading = {
            heading: name for heading, name in self._by_heading.items() if heading in headings
        }
        return narrowed

    def after(self, headings: Collection[str], named: Mapping[str, str | None]) -> "Naming":
        """A copy for a table derived from one with these headings. `named` gives the names that are already settled."""
        other = copy.copy(self)
        rest = {heading: name for heading, name in self._by_heading.items() if heading not in headings}
        other._in_order, other._by_heading = None, rest | dict(named)
        return other

    def positions(
        self, source: str, headings: Sequence[str], settings: Collection[int] = ()
    ) -> dict[str, int]:
        """The column of each name that has one, in the order of the names.

        The columns in `settings` are matched only if the user names them.
        """
        if self._in_order is None:
            found = self._matched(source, headings, settings)
        elif len(self._in_order) == len(headings):
            found = {name: k for k, name in enumerate(self._in_order) if name}
        else:
            raise InvalidData(
                f"{source} has {len(headings)} columns, but columns names {len(self._in_order)}. "
                "Name each in order, with None or '-' for one to leave out."
            )
        return {name: found[name] for name in self._names if name in found}

    def check_headings(self, source: str, headings: Sequence[str]) -> None:
        """Refuse a heading in `columns` that the table does not have."""
        for heading in self._by_heading:
            if heading not in headings:
                raise InvalidData(f"{source} has no column {heading!r}. It has {listed(headings)}.")

    def _matched(self, source: str, headings: Sequence[str], settings: Collection[int]) -> dict[str, int]:
        self.check_headings(source, headings)
        plain = _unqualified(headings)
        likenesses = [
            (match_rank, k, name)
            for k, heading in enumerate(headings)
            if k not in settings or heading in self._by_heading
            for name in self._names
            if (match_rank := self._match_rank(heading, name, plain.get(heading))) is not None
        ]
        found: dict[str, int] = {}
        while likenesses:
            match_rank, k, name = min(likenesses)
            if ties := [j for d, j, other in likenesses if (d, other) == (match_rank, name) and j != k]:
                raise InvalidData(
                    f"{source}: both {headings[k]!r} (column {k + 1}) and {headings[ties[0]]!r} "
                    f"(column {ties[0] + 1}) could be {name}. Say which with columns."
                )
            if names := [other for d, j, other in likenesses if (d, j) == (match_rank, k) and other != name]:
                raise InvalidData(
                    f"{source}: {headings[k]!r} could be {name} or {names[0]}. Say which with columns."
                )
            found[name] = k
            likenesses = [(d, j, other) for d, j, other in likenesses if j != k and other != name]
        return found

    def _match_rank(self, heading: str, name: str, unqualified: str | None) -> int | None:
        if heading in self._by_heading:
            return -1 if self._by_heading[heading] == name else None
        if name not in self._matched_names or (name in self._totals and heading == name.lower()):
            return None
        if (match_rank := _match_rank(heading, name)) is not None:
            return match_rank + (name in self._totals)
        match_rank = _match_rank(unqualified, name) if unqualified else None
        return None if match_rank is None else _WEAKEST + match_rank


def _unqualified(headings: Iterable[str]) -> dict[str, str]:
    """Map qualified headings to their plain forms, if there are several.

    A lone `infected_total` may be a running sum.
    """
    found = {
        heading: match[1] or match[2] for heading in headings if (match := _QUALIFIED.fullmatch(heading))
    }
    return found if len(found) > 1 else {}


def is_like(heading: str, name: str) -> bool:
    return _match_rank(heading, name) is not None


def words_of(heading: str) -> list[str]:
    """The words of a heading, in lower case."""
    return [word.casefold() for word in _BETWEEN_WORDS.split(heading) if word]


def listed(words: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(repr(word[:60]) for word in words[:most]) + rest
