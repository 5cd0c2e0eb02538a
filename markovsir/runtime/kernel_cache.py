"""Compiled kernels on disk, each tied to the exact source of the whole package.

numba's own cache looks only at the file that defines a kernel. But a kernel also freezes the constants and the
kernels that it takes from other files, and pip leaves the cache behind in an upgrade. So an entry here starts
with a checksum of the package's source, the compiler's version and the entry itself. One that is stale, cut
short or damaged fails that checksum, and is compiled again.
"""

import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]


def _fingerprint() -> bytes | None:
    """A hash of all that decides what a kernel compiles to, or None if the source cannot be read."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    digest, paths = hashlib.sha256(repr(versions).encode()), []
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        paths += [os.path.join(folder, name) for name in names if name.endswith(".py")]
    try:
        for path in sorted(paths):
            with open(path, "rb") as file:
                digest.update(os.fsencode(path.removeprefix(str(_PACKAGE))))
                digest.update(hashlib.sha256(file.read()).digest())
    except OSError:
        return None
    return digest.digest() if paths else None


#: The fingerprint is taken on import, because an upgrade may replace the files while a process is running.
_IMPORTED = _fingerprint()


def attach(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Keep what numba compiles of a function on disk, if there is a folder that can be written."""
    if _IMPORTED:
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(function, _IMPORTED)


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache in which numba chooses the folder and serialises the code, and `_Entries` reads and writes the files."""

    def __init__(self, function: Callable[..., Any], fingerprint: bytes) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._cache_file = _Entries(Path(self.cache_path), name, fingerprint)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The disk is full, or the folder can no longer be written.
            super().save_overload(signature, compiled)


class _Entries:
    """One file for each signature and processor. There is no index, so processes cannot mix up their entries."""

    def __init__(self, folder: Path, name: str, fingerprint: bytes) -> None:
        self._folder, self._name, self._fingerprint = folder, name, fingerprint

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        size = len(self._fingerprint)
        if stored[:size] != self._checksum(stored[size:]):
            return None
        stored_key, compiled = pickle.loads(stored[size:])
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        if _fingerprint() != self._fingerprint:  # Modules from before and after an upgrade may be mixed.
            return
        path, entry = self._path(key), dumps((key, compiled))
        unfinished = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            unfinished.write_bytes(self._checksum(entry) + entry)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.kernel"):
            path.unlink(missing_ok=True)

    def _checksum(self, entry: bytes) -> bytes:
        return hashlib.sha256(self._fingerprint + entry).digest()

    def _path(self, key: Any) -> Path:
        """The file name does not depend on the source, so an upgrade replaces old entries instead of adding more."""
        signature, processor, _ = key
        label = hashlib.sha256(repr((signature, processor, sys.implementation.cache_tag)).encode())
        return self._folder / f"{self._name}-{label.hexdigest()[:16]}.kernel"
