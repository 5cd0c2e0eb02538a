"""Writing a file so that a half-written one never replaces a whole one."""

import errno
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from click import ClickException

_unfinished: set[Path] = set()


def check(path: Path) -> None:
    """Refuse now what could not be written after a long solve."""
    with _naming(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, "It is a folder")
        if path.exists() and not os.access(path, os.W_OK):
            raise OSError(errno.EACCES, "It is read-only")
        if not is_stream(path):
            with _part_beside(_target(path)) as part:
                part.touch()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block has run to its end."""
    with _naming(path):
        if is_stream(path):
            with path.open("ab") as stream:
                yield stream
            return
        target = _target(path)
        with _part_beside(target) as part:
            with part.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, part)
                yield file
                file.flush()
                os.fsync(file.fileno())
            part.replace(target)


def discard_unfinished() -> None:
    """Delete the half-written files, before an exit that does not unwind the stack."""
    for part in _unfinished.copy():
        part.unlink(missing_ok=True)


def is_stream(path: Path) -> bool:
    """Whether the path is a device, a pipe or an open descriptor.

    /dev/stdout counts even if it leads to a plain file, because the shell owns that file.
    """
    return path.exists() and (not path.is_file() or str(path.parent) in ("/dev", "/dev/fd", "/proc/self/fd"))


def is_closed_pipe(error: OSError) -> bool:
    """Whether the error is a closed pipe.

    Windows reports that as EINVAL, but unlike an invalid path, with no filename.
    """
    is_invalid = error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and is_invalid)


def _target(path: Path) -> Path:
    """The path with symbolic links resolved, so that a link is not replaced by a file."""
    return Path(os.path.realpath(path))


@contextmanager
def _part_beside(target: Path) -> Iterator[Path]:
    # `tempfile` is not used, because only the owner can read its files.
    part = target.with_name(f".markovsir-{secrets.token_hex(8)}.part")
    _unfinished.add(part)
    try:
        yield part
    finally:
        part.unlink(missing_ok=True)
        _unfinished.discard(part)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_closed_pipe(error) and is_stream(path):
            raise
        reason = "Its folder does not exist" if error.errno == errno.ENOENT else error.strerror or error
        raise ClickException(f"Cannot write {str(path)!r}. {reason}.") from None
