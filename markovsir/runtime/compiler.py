"""numba's compiler, arranged so that each line of a kernel is optimised and turned into machine code only once.

By itself numba gives every function wrappers for Python and for C, optimises it and generates its machine code. Then
it copies the function into each caller, and does all of that again. Here only an *entry*, which is a kernel as Python
calls it, gets a wrapper and machine code. A kernel as another kernel calls it is a *part*. It is only translated to
LLVM's language, and is optimised within the entry that it ends up in.

A large kernel that is called in both ways would still be compiled twice. So it can be *separate*: other kernels then
call the machine code of its entry.

This subclasses numba's classes. If numba renames one of the steps that are left out here, that step runs again, which
costs only time.
"""

import copy
import gc
import hashlib
import importlib
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from llvmlite import binding
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import TypingError
from numba.core.registry import CPUDispatcher

from markovsir.runtime.thread_safety import cached_property


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that is compiled as an entry when Python calls it, and as a part when a kernel does."""

    is_separate = False

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_EntryCompiler)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, _no_garbage_collection():
            return super().compile(signature)

    def __reduce__(self) -> str:
        """A kernel is pickled by its name, as a function is."""
        return str(self.py_func.__qualname__)

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when it finds the kernel's name in another kernel."""
        return self._callee._numba_type_

    @cached_property
    def _callee(self) -> "_Part":
        options = self.targetoptions | {"no_cpython_wrapper": True}
        kind = _Reference if self.is_separate else _Part
        return kind(self.py_func, targetoptions=options, pipeline_class=_PartCompiler)


class AllocatingKernel(Kernel):
    """One that may return arrays. numba runs Python code to hand those over, and can crash if Ctrl-C raises there.

    So on the main thread a Ctrl-C waits for the call to end, unless the call has yet to compile.
    """

    def __call__(self, *arguments: Any) -> Any:
        handler = signal.getsignal(signal.SIGINT)
        if (
            not (self.overloads and callable(handler))
            or threading.current_thread() is not threading.main_thread()
        ):
            return super().__call__(*arguments)
        pending: list[Any] = []
        signal.signal(signal.SIGINT, lambda *received: pending.append(received))
        try:
            return super().__call__(*arguments)
        finally:
            signal.signal(signal.SIGINT, handler)
            for received in pending[:1]:
                handler(*received)


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for cycles would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Part(CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels see it."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """One version serves all constant arguments, unless the kernel needs their values, as for a vector's width."""
        general = tuple(map(types.unliteral, arguments))
        with suppress(TypingError):
            return super().get_call_template(general, keywords)
        return super().get_call_template(arguments, keywords)

    def add_overload(self, compiled: Any) -> None:
        """numba finds a callee by its entry point. A part has none, so its description stands in for that."""
        self.targetctx.insert_user_function(compiled.fndesc, compiled.fndesc, [compiled.library])
        self.overloads[tuple(compiled.signature.args)] = compiled._replace(entry_point=compiled.fndesc)


class _Reference(_Part):
    """A separate kernel as other kernels see it: a name for its machine code, and no code of its own."""

    def compile(self, arguments: Any) -> None:
        if arguments not in self.overloads:
            link = _Link(self.__module__, self.__name__, arguments)
            entry = link()
            description = copy.copy(entry.fndesc)
            description.mangled_name = link.symbol
            self.add_overload(entry._replace(fndesc=description, library=link))


class _Link(NamedTuple):
    """A separate kernel with the types of its arguments. It is cached with each entry that calls the kernel."""

    module: str
    name: str
    arguments: tuple[Any, ...]

    @property
    def symbol(self) -> str:
        """numba's own symbols differ from one process to the next, so a cached caller could not use them."""
        return f"{self.module}.{self.name}.{hashlib.sha256(repr(self.arguments).encode()).hexdigest()[:16]}"

    def __call__(self) -> Any:
        """Load or compile the kernel, give its address to the symbol, and return what was compiled."""
        kernel = getattr(importlib.import_module(self.module), self.name)
        kernel.compile(self.arguments)
        entry = kernel.overloads[self.arguments]
        binding.add_symbol(self.symbol, entry.library.get_pointer_to_function(entry.fndesc.mangled_name))
        return entry


class _EntryLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The code of an entry, with that of all its parts."""

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.links: set[_Link] = set()
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        """Take in a callee's code and its links, or only the link if the callee is separate."""
        if isinstance(library, _Link):
            self.links.add(library)
        else:
            self.links.update(getattr(library, "links", ()))
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        """The passes over single functions are left out, since those over the whole library repeat them."""
        module.data_layout = str(self.codegen.target_data)


class _PartLibrary(_EntryLibrary):
    """The code of a part, which is neither optimised nor turned into machine code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _SharedFlags(Flags):  # type: ignore[misc]
    """Options that count as equal unless they differ in reference counting.

    numba compiles its own functions, such as `min`, again for callers with other options. The other differences
    between kernels are in wrappers and inlining, which do not change what those functions do.
    """

    def __hash__(self) -> int:
        return hash(self.nrt)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SharedFlags) and self.nrt == other.nrt


class _EntryCompiler(Compiler):  # type: ignore[misc]
    library = _EntryLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        state = self.state
        state.library = library = self.library(state.targetctx.codegen(), function.__qualname__)
        state.flags = _SharedFlags(state.flags)
        state.flags.no_compile = isinstance(library, _PartLibrary)
        compiled = super().compile_extra(function)
        # numba calls everything in `reload_init` before it loads an entry from the cache.
        return compiled._replace(reload_init=[*compiled.reload_init, *library.links])


class _PartCompiler(_EntryCompiler):
    library = _PartLibrary
