"""What every public function and method does around its own work.

- A result answers one thread at a time, so the solvers beneath it may keep whatever they have worked out.
- A `TooLarge` error is extended with a population that would fit, and a `MemoryError` becomes a `TooLarge`.
- Arguments that do not fit the signature get an error that shows the signature.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from contextlib import nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar, cast, get_args

from markovsir import checks
from markovsir.errors import InvalidModel, TooLarge
from markovsir.jobs.dry_runs import ANY_SMALLER, smaller_population
from markovsir.runtime.thread_safety import Lock, cached_property

F = TypeVar("F", bound=Callable[..., Any])

_NO_LOCK = nullcontext()
#: Whether a public call is already running. The package calls its own public methods too, and only the outermost
#: call, which is the user's, gets advice.
_is_inside: ContextVar[bool] = ContextVar("is_inside", default=False)
#: For a keyword that users guess, and an argument that the call does have: what to do.
_GUESSES = {
    ("data", "counts"): "Give the data under the name of their kind, such as counts=.",
    ("data", "paths"): "Give the data under the name of their kind, such as paths=.",
    ("t0", "observe"): "t0 belongs to the observation: observe=ms.Observation({...}, t0=...).",
    ("r0", "gamma"): "For a given R0 and the default scaling, give beta = R0*gamma.",
    ("seed", "rng"): "Give the seed as rng=.",
    ("log", "ax"): "For a logarithmic axis, write plot().set_yscale('log').",
}


class WrongArguments(InvalidModel, TypeError):
    """Arguments that do not fit a signature. It is also a TypeError, like Python's own error for such a call."""


class Public:
    """The public methods and properties of each subclass in the package are wrapped by `public`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("markovsir."):  # A user's class may be pickled with its code.
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, public(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(public(member.fget)))
            elif isinstance(member, cached_property):
                member.func = public(member.func)

    @property
    def _resizing(self) -> tuple[int, Callable[[int], Any]] | None:
        """The population, and a function that makes this object for another population without solving. Or None."""
        return None

    def _solve_least(self) -> None:
        """For a result that solves on demand, do the cheapest solve that any use needs. Dry runs call this."""


class Locked(Public):
    """An object that changes as it is used, and that therefore serves one thread at a time."""

    def __init__(self) -> None:
        self._lock = Lock()


def public(function: F) -> F:
    """Decorate a method of a model or a result, or a function that takes one as its first argument."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        __tracebackhide__ = True
        owner, is_inside = args[0] if args else kwargs.get("model"), _is_inside.get()
        entry = _is_inside.set(True)
        try:
            with owner._lock if isinstance(owner, Locked) else _NO_LOCK:
                return function(*args, **kwargs)
        except TooLarge as refusal:
            if not is_inside and isinstance(owner, Public) and not getattr(function, "has_data", False):
                others = {name: value for name, value in kwargs.items() if args or name != "model"}
                _advise(refusal, owner, lambda resized: function(resized, *args[1:], **others))
            raise
        except MemoryError:
            raise TooLarge(
                f"Memory ran out in {_name(function)}(). Try a smaller population, a larger tol, or a lower "
                "max_memory, which refuses such a job before it starts."
            ) from None
        except SystemError as error:
            # numba turns a Ctrl-C into this if it comes while a kernel's arrays are being handed to Python.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise
        except TypeError:
            check_arguments(function, _name(function), args, kwargs)
            raise
        except (InvalidModel, AttributeError) as error:
            if (
                kwargs and not is_inside
            ):  # The options or Matplotlib may have refused a keyword that we passed on.
                check_arguments(function, _name(function), args, kwargs, str(error))
            raise
        finally:
            _is_inside.reset(entry)

    return cast(F, call)


def public_on_data(function: F) -> F:
    """Like `public`, for a function that compares a model with data. It never suggests another population."""
    cast(Any, function).has_data = True
    return public(function)


def check_arguments(
    function: Callable[..., Any], name: str, args: tuple[Any, ...], kwargs: dict[str, Any], refusal: str = ""
) -> None:
    """Raise if a call does not fit the function's signature. `refusal` is the error that the call gave."""
    signature = inspect.signature(function)
    kinds = [(each.name, each.kind) for each in signature.parameters.values()]
    by_name = [each for each, kind in kinds if kind == inspect.Parameter.KEYWORD_ONLY]
    by_position = [each for each, kind in kinds if kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD]
    more = [signature.parameters[each] for each, kind in kinds if kind == inspect.Parameter.VAR_KEYWORD]
    options = [key for each in more for kind in get_args(each.annotation) for key in kind.__annotations__]
    known = [each for each in by_position + by_name + options if each != "self"]
    takes_more, unknown = bool(more), [each for each in kwargs if each not in known]
    is_style = any(each.name == "style" for each in more)
    if options:  # A refusal that gives a reason of its own, as for exact=, does not quote the keyword.
        unknown = [each for each in unknown if repr(each) in refusal]
    elif more:
        unknown = [
            each for each in unknown if is_style and f"unexpected keyword argument {each!r}" in refusal
        ]
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        cause = f"{name}(): {error}."
    else:
        if not unknown:
            return
    if len(args) > len(by_position):
        own = " and ".join(each for each in by_position if each != "self")
        cause = f"{name}() takes {f'only {own}' if own else 'nothing'} by position."
        extra = args[len(by_position)]
        named = (
            f"the {type(extra).__name__}" if hasattr(extra, "shape") and extra.shape else checks.shown(extra)
        )
        cause += f" Give {named} by name" * bool(by_name or takes_more)
        cause += f", as one of {', '.join(f'{each}=' for each in by_name)}." if by_name else "." * takes_more
    elif unknown:
        cause = (
            f"{name}() got an unexpected keyword argument {unknown[0]!r}.{keyword_advice(unknown[0], known)}"
        )
        listed = known + ["and Matplotlib's keywords, such as color and label"] * is_style
        cause += f" It takes {', '.join(listed) or 'no arguments'}."
        cause += " Only a model's questions give fractions or digits." * (unknown[0] in ("exact", "digits"))
    raise WrongArguments(cause) from None


def keyword_advice(keyword: str, known: Collection[str]) -> str:
    """A sentence on what was probably meant by a keyword that is not one of those known, or nothing."""
    for each in known:
        if advice := _GUESSES.get((keyword.lower(), each)):
            return f" {advice}"
    declare = " For other rates, such as those of births and deaths, declare the model with ms.Compartmental."
    return checks.hint(keyword, known) or declare * ("beta" in known and "population" in known)


def _name(function: Callable[..., Any]) -> str:
    """A method such as `__init__` goes by the name of its class."""
    return function.__qualname__.split(".")[0 if function.__name__.startswith("__") else -1]


def _advise(refusal: TooLarge, owner: Public, call: Callable[[Any], object]) -> None:
    """Add a population that fits to the remedies."""
    message = str(refusal)
    marker = ANY_SMALLER if ANY_SMALLER in message else "a higher max_"
    if marker not in message or not owner._resizing:
        return
    population, resized = owner._resizing

    def call_at(size: int) -> None:
        if isinstance(result := call(resized(size)), Public):
            result._solve_least()

    if advice := smaller_population(call_at, population):
        refusal.args = (
            message.replace(marker, advice if marker == ANY_SMALLER else f"{advice}, or {marker}"),
        )
