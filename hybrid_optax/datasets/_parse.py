"""Parses the LIBSVM format from a text file in any compression and encoding.

Well-formed blocks of lines go to scikit-learn's fast parser. Any other block is parsed line by
line, which tolerates more and reports the line at fault.
"""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import math
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import FilePath

MAX_INDEX = 100_000_000  # The largest column index that a file may use.

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
_INDEX = re.compile(r"\+?\d+", re.A)
_SPACED_COLON = re.compile(r" ?: ?")
_COMMENT = re.compile(r"#.*")
_QUERY_ID = re.compile(r"qid:(?<=\S[ \t]qid:)[0-9]+(?!\S)")
_BLANK_LINES = re.compile(r"\n\s+", re.A)
_LINE = re.compile(r"\S.*")
# Replaces byte-order marks in concatenated files, DOS's end-of-file mark and the Unicode minus.
_STRAY_CHARACTERS = str.maketrans({"\ufeff": " ", "\x1a": " ", "\u2212": "-"})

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


class ParsedRows(NamedTuple):
    """Sparse rows, with the labels and column indices as the file has them.

    Attributes:
        labels: The label of each row.
        lengths: The number of entries in each row.
        indices: The column indices of all entries, row after row.
        values: The values of those entries.
    """

    labels: np.ndarray
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray


def read_rows(path: FilePath) -> ParsedRows:
    blocks = []
    for first_line, text in _line_blocks(path):
        text = _COMMENT.sub("", text) if "#" in text else text
        if text and not text.isspace():
            blocks.append(_read_with_sklearn(text) or _read_by_line(path, text, first_line))
    if not any(len(block.labels) for block in blocks):
        raise ValueError(f"{path} has no data. Each line should read like `1 3:0.5 7:2`.")
    return ParsedRows(*map(np.concatenate, zip(*blocks, strict=True)))


def _read_with_sklearn(text: str) -> ParsedRows | None:
    """Parses `text` with scikit-learn, or returns None if it must be parsed line by line."""
    reader = import_extra("sklearn.datasets", "data").load_svmlight_file
    text = _QUERY_ID.sub("", text) if "qid" in text else text
    text = _BLANK_LINES.sub("\n", text)
    # scikit-learn reads 1_0 as 10, and skips whatever follows "qid" without checking it.
    if "_" in text or "qid" in text or "\0" in text:
        return None
    try:
        X, labels = reader(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError):
        return None
    if X.shape[1] > MAX_INDEX + 1 or not (np.isfinite(X.data).all() and np.isfinite(labels).all()):
        return None
    return ParsedRows(labels, np.diff(X.indptr), X.indices.astype(np.int32), X.data)


def _read_by_line(path: FilePath, text: str, first_line: int) -> ParsedRows:
    """Parses `text` one line at a time. `first_line` is its first line's number in the file."""
    labels, lengths, indices, values = [], [], [], []
    for number, line in _numbered_lines(text.translate(_STRAY_CHARACTERS), first_line):
        tokens = _SPACED_COLON.sub(":", " ".join(line.split())).split()
        try:
            labels.append(_parse_label(tokens[0]))
            features = _parse_features(tokens[1:])
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        lengths.append(len(features))
        for index in sorted(features):
            indices.append(index)
            values.append(features[index])
    return ParsedRows(
        np.array(labels, float),
        np.array(lengths, np.int64),
        np.array(indices, np.int32),
        np.array(values, float),
    )


def _numbered_lines(text: str, number: int) -> Iterator[tuple[int, str]]:
    """Yields each non-blank line with its number, counting from `number`."""
    position = 0
    for line in _LINE.finditer(text):
        number += text.count("\n", position, line.start())
        position = line.end()
        yield number, line[0]


def _quoted(token: str) -> str:
    """Returns `token` quoted and truncated for an error message."""
    return repr(token if len(token) <= 40 else token[:40] + "...")


def _parse_label(token: str) -> float:
    if ":" in token:
        raise ValueError(f"the label is missing before {_quoted(token)}. Start the line with it.")
    if "," in token or ";" in token:
        raise ValueError(
            f"the label {_quoted(token)} is not one number; is this CSV, or multi-label? "
            "Write each row as `label index:value ...`, with spaces between."
        )
    return _parse_number(token, "the label", "Use a number for each class, and # before a comment.")


def _parse_number(text: str, role: str, advice: str) -> float:
    """Parses a finite number. In an error, `role` names it and `advice` says how to fix it."""
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{role} {_quoted(text)} is not a number. {advice}")
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{role} {_quoted(text)} is not finite. Fill it in or remove it.")
    return number


def _parse_features(tokens: list[str]) -> dict[int, float]:
    """Parses the `index:value` tokens of one line, skipping query IDs."""
    features = {}
    for token in tokens:
        index, colon, value = token.partition(":")
        if not colon:
            raise ValueError(f"{_quoted(token)} has no colon. Write each feature as index:value.")
        if ":" in value:
            raise ValueError(f"{_quoted(token)} has two colons. A space or a value is missing.")
        if not value:
            raise ValueError(f"{_quoted(token)} has no value. Is the file cut off? Copy it again.")
        if index == "qid":
            continue
        if not _INDEX.fullmatch(index):
            raise ValueError(f"the index {_quoted(index)} is not a whole number from 0 up.")
        if len(index) > 30 or int(index) > MAX_INDEX:
            raise ValueError(
                f"the index {_quoted(index)} is above the limit of {MAX_INDEX:,}. "
                "Renumber the columns."
            )
        if int(index) in features:
            raise ValueError(f"the index {int(index)} is repeated. Keep one of its values.")
        features[int(index)] = _parse_number(
            value, "the value", "Write it like 1234.5, with a point."
        )
    return features


def _line_blocks(path: FilePath) -> Iterator[tuple[int, str]]:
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
