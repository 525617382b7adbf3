"""Reads a text file in blocks, detecting its compression and encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

from hybrid_optax._base.types import FilePath

MAX_LINE_LENGTH = 2**25  # In characters.
# A guard against decompression bombs: a file that expands to more than `RATIO_CHECK_THRESHOLD`
# characters must not exceed this compression ratio.
MAX_COMPRESSION_RATIO = 200
RATIO_CHECK_THRESHOLD = 2**27

_BLOCK_CHARACTERS = 2**22
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x5d\x00\x00": lzma.open,
}
# UTF-32 comes first, since its little-endian byte-order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a byte-order mark, the zeros among the first four bytes of ASCII text give its encoding.
_ZERO_BYTE_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def line_blocks(path: FilePath) -> Iterator[tuple[int, str]]:
    """Yields `(number of the first line, text)` for blocks of whole lines, a few megabytes each."""
    with contextlib.ExitStack() as stack:
        raw = stack.enter_context(open(os.path.expanduser(path), "rb"))
        try:
            stream = stack.enter_context(_decompressed(path, raw))
            # An undecodable byte is harmless in a comment, and the parser reports it elsewhere.
            text = io.TextIOWrapper(stream, _encoding(stream.peek(4)[:4]), errors="replace")
            blocks = _blocks(path, text)
            check_ratio = stream is not raw and raw.seekable()
            yield from _within_ratio_limit(path, blocks, raw) if check_ratio else blocks
        except (EOFError, OSError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is damaged or cut off ({error}). Download or compress it again."
            ) from error


def _blocks(path: FilePath, text: io.TextIOWrapper) -> Iterator[tuple[int, str]]:
    first_line = 1
    while block := text.read(_BLOCK_CHARACTERS):
        unfinished = len(block) - block.rfind("\n") - 1
        rest = text.readline(MAX_LINE_LENGTH + 1 - unfinished)
        if unfinished + len(rest.removesuffix("\n")) > MAX_LINE_LENGTH:
            number = first_line + block.count("\n")
            raise ValueError(
                f"{path}, line {number}: it is longer than the limit of {MAX_LINE_LENGTH:,} "
                "characters. Write one row a line; are the line ends missing?"
            )
        block += rest
        yield first_line, block
        first_line += block.count("\n")


def _within_ratio_limit(
    path: FilePath, blocks: Iterator[tuple[int, str]], raw: io.BufferedReader
) -> Iterator[tuple[int, str]]:
    """Yields `blocks`, or raises if the file exceeds the limit on its compression ratio.

    The first blocks are held back until the limit has been checked, so that no time is spent
    parsing a file that is then refused.
    """
    held, characters = [], 0
    for block in blocks:
        held.append(block)
        characters += len(block[1])
        if characters > RATIO_CHECK_THRESHOLD:
            if characters > MAX_COMPRESSION_RATIO * raw.tell():
                raise ValueError(
                    f"{path} unpacks to over {RATIO_CHECK_THRESHOLD:,} characters and over the "
                    f"limit of {MAX_COMPRESSION_RATIO} times its size, which real data does not. "
                    "If it is what you meant, unpack it first."
                )
            yield from held
            held.clear()
    yield from held


def _decompressed(path: FilePath, raw: io.BufferedReader) -> Any:
    """Returns a stream of the decompressed bytes, or `raw` itself if it is not compressed."""
    head = raw.peek(6)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        raise ValueError(f"{path} is compressed with zstd. Unpack it, or use gzip, bzip2 or xz.")
    if head.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(raw)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX/" not in n]
        if len(names) != 1:
            raise ValueError(f"{path} is an archive of {len(names)} files. Unpack it and pass one.")
        return archive.open(names[0])
    for magic, opener in _DECOMPRESSORS.items():
        if head.startswith(magic):
            return opener(raw)
    return raw


def _encoding(head: bytes) -> str:
    """Returns the encoding that a file's first four bytes indicate; by default UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    return _ZERO_BYTE_PATTERNS.get(tuple(byte == 0 for byte in head), "utf-8-sig")  # type: ignore[arg-type]
