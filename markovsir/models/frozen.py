"""A mapping that keeps a model immutable and hashable."""

from typing import Any, NoReturn, TypeVar

V = TypeVar("V")


class Frozen(dict[Any, V]):
    """A dict that cannot be changed."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (dict(self),)

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A model cannot be changed. Its replace() gives a changed copy.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse
