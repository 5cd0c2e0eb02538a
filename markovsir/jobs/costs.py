"""What a job is expected to take. Limits, progress bars and the choice between methods all rest on this."""

from typing import NamedTuple, Self


class Cost(NamedTuple):
    #: In the units that the job reports its progress in, usually states visited.
    work: float
    seconds: float
    #: In bytes.
    memory: float

    @classmethod
    def of(cls, work: float, seconds_each: float, memory: float = 0) -> Self:
        """Of so many units of work, each of which takes the same time."""
        return cls(work, work * seconds_each, memory)

    @classmethod
    def of_memory(cls, memory: float) -> Self:
        """Of an allocation that takes no time worth counting."""
        return cls(0, 0, memory)
