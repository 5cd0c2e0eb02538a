"""From a file, however it was packed and encoded, to UTF-8 with one kind of line end."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from markovsir.errors import TooLarge

#: The largest table, in bytes after unpacking. That is about a hundred million rows of five short columns.
LARGEST_TABLE = 2 * 10**9

_PIECE = 2**24
_ZIP = b"PK\x03\x04"
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
#: UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Unreadable(Exception):
    """What is wrong with a file, as the rest of a sentence that begins with its name."""


def contents(path: str, largest: int) -> bytes:
    """The bytes of a file, unpacked if it is compressed. A workbook is left as it is."""
    try:
        with open(path, "rb") as file:
            _check_size(path, size := os.fstat(file.fileno()).st_size, largest)
            data = file.read(size)
            data += _read(path, file, largest)  # A pipe has the size 0, so all of it is read here.
    except (OSError, ValueError) as error:
        raise Unreadable(f"cannot be opened: {getattr(error, 'strerror', None) or error}.") from None
    try:
        if data.startswith(_ZIP):
            return _unzipped(path, data, largest)
        for magic, unpack in _UNPACKERS.items():
            if data.startswith(magic):
                return _read(path, unpack(io.BytesIO(data)), largest)
    except (OSError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise Unreadable(f"cannot be unpacked, and may be damaged or cut short: {error}.") from None
    return data


def text_in(path: str, largest: int) -> str:
    return as_utf8(contents(path, largest))[0].decode()


def _check_size(path: str, size: int, largest: int) -> None:
    if size > largest:
        raise TooLarge(f"{path} holds more than {largest / 1e6:,.0f} MB, which is the most that is read.")


def _read(path: str, file: Any, largest: int) -> bytes:
    """Read in pieces and check the size, because a pipe or a compressed file does not say how long it is."""
    data = io.BytesIO()
    while piece := file.read(_PIECE):
        _check_size(path, data.tell() + len(piece), largest)
        data.write(piece)
    return data.getvalue()


def _unzipped(path: str, data: bytes, largest: int) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX/")]
    _check_size(path, sum(member.file_size for member in members), largest)
    if any(member.filename in ("[Content_Types].xml", "content.xml") for member in members):
        return data
    if len(members) != 1 or members[0].flag_bits & 1:
        raise Unreadable("is an archive of several files, or has a password. Unpack it first.")
    return _read(path, archive.open(members[0]), largest)


def is_workbook(data: bytes) -> bool:
    """Whether unpacked contents are a workbook: xlsx, xlsb or ods, which are zip archives, or the older xls."""
    return data.startswith((_ZIP, b"\xd0\xcf\x11\xe0"))


def as_utf8(data: bytes) -> tuple[bytes, bool]:
    """The text with \\n for every line end, and whether its encoding had to be guessed."""
    guessed = False
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeError:
            raise Unreadable(f"begins like {encoding.upper()} text, but is not, or is cut short.") from None
    if b"\0" in data:
        raise Unreadable("is not a text file.")
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # Concatenated files have several byte-order marks.
        try:
            data.decode()
        except UnicodeError:
            # Digits and separators are the same in every code page, so only words can come out wrong.
            data, guessed = data.decode("cp1252", errors="replace").encode(), True
    if b"\r" in data:
        data = _with_line_feeds(data)
    return data.removesuffix(b"\x1a"), guessed


def _with_line_feeds(data: bytes) -> bytes:
    """Convert line ends to line feeds.

    Where possible this deletes bytes, which is several times faster than replacing.
    """
    codes = np.frombuffer(data, np.uint8)
    if np.any((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))):
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.translate(None, b"\r")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:1000]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.4 * len(head):
            return encoding
    return None
