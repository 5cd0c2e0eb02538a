"""Tools that let threads share an object that computes values on demand.

Such an object either publishes each finished value by one assignment, as `cached_property` does, or holds a
`Lock` for as long as it works.
"""

import functools
import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from functools import cached_property as cached_property  # noqa: TID251
else:

    class cached_property(functools.cached_property):  # noqa: TID251
        """Threads that ask at the same time may each compute the value, but all get the one that was finished first.

        Python 3.11's own has one lock for all objects of a class, which makes threads wait for each other and
        can deadlock with another lock. From 3.12 on, it may give each thread a different object.
        """

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = self.func(instance)
            # A subclass overrides this property and called it through super(), so the value is not stored.
            if getattr(type(instance), self.attrname) is not self:
                return value
            return vars(instance).setdefault(self.attrname, value)


class Lock:
    """A re-entrant lock that can be pickled and copied with its owner, and that Ctrl-C interrupts on Windows too."""

    __slots__ = ("_lock",)

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        while not self._lock.acquire(timeout=0.1):
            pass

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()
