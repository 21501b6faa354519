"""Load a text file of any encoding and any line ends as UTF-8 with line feeds."""

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path

from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.files import PathLike

FILE_LIMIT = 2**30
"""The most bytes that a table may have."""

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x93NUMPY", b"PAR1")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|^[^a-zA-Z]*$|[^\0-\x7fÀ-ÿŒœŠšŽž°µ²³’–]")


@dataclass(frozen=True)
class Source:
    """The content of a file. `guessed` says that it was not UTF-8 and was taken for cp1252."""

    name: str
    data: bytes
    guessed: bool = False

    def error(self, line: int | None, message: str) -> InputError:
        """Return an error that points at a line, counted from 1, or at the whole file."""
        return InputError(f"{self.name}{'' if line is None else f', line {line}'}: {message}")

    def check_spelling(self, texts: list[str]) -> None:
        """Warn of names that rest on a guessed code page, and refuse those that do not look Western."""
        doubtful = [text for text in texts if not text.isascii()] if self.guessed else []
        for text in doubtful:
            if _NOT_WESTERN.search(text):
                raise self.error(
                    self.line_at(self.data.find(text.encode())),
                    f"the file is not UTF-8, and its code page is unknown: cp1252 gives {text!r}. "
                    "Pass encoding=, such as 'cp1252', 'cp1251', 'gbk' or 'cp932'.",
                )
        if doubtful:
            warn_accuracy(
                f"{self.name} is not UTF-8, so names such as {doubtful[0]!r} were read as cp1252. "
                "Pass encoding='cp1252' to confirm that, or else the right code page."
            )

    def line_at(self, offset: int) -> int | None:
        """Return the line that holds a byte, or `None` for the -1 of a failed search."""
        return None if offset < 0 else self.data.count(b"\n", 0, offset) + 1


def load(path: PathLike, encoding: str | None) -> Source:
    """Return the decoded content of the file at `path`."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        raise InputError(f"path must name an existing file, got {str(path)[:200]!r}. Check the name.")
    file = Path(path)
    if (size := file.stat().st_size) > FILE_LIMIT:
        raise InputError(
            f"{file.name} has {size / 2**30:.3g} GB, and the limit is {FILE_LIMIT / 2**30:g} GB. "
            "Split it by time, or keep fewer frames."
        )
    raw = Source(file.name, file.read_bytes())
    if raw.data.startswith(_ARCHIVES):
        raise raw.error(None, "expected text, got a workbook or an archive. Unpack it, or save it as CSV.")
    data, guessed = _as_utf8(raw, encoding)
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:  # Padding after a word is harmless, but anywhere else bytes were lost.
        data = re.sub(rb"(?<=[^\0\d\s.,;+-])\0+(?=[\s,;\"]|\Z)", b"", data)
    source = Source(file.name, data, guessed)
    if (zero := data.find(b"\0")) >= 0:
        raise source.error(
            source.line_at(zero), "expected text, got a zero byte. Pass encoding=, or export the table again."
        )
    return source


def _as_utf8(raw: Source, encoding: str | None) -> tuple[bytes, bool]:
    if encoding is None:
        encoding = _marked_encoding(raw.data)
    if encoding is None:
        try:
            if not raw.data.isascii():
                raw.data.decode()
        except UnicodeDecodeError:
            text = raw.data.decode(errors="surrogateescape")
            return re.sub("[\udc80-\udcff]", lambda byte: _WESTERN[ord(byte[0])], text).encode(), True
        return raw.data, False
    try:
        return raw.data.decode(encoding).encode(), False
    except (LookupError, TypeError):
        raise InputError(f"encoding must name a codec, got {encoding!r}. Pass one like 'cp1252'.") from None
    except UnicodeError as error:
        line = raw.line_at(getattr(error, "start", -1))
        raise raw.error(line, f"the text is not valid {encoding}. Pass another encoding=.") from None


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 > head[1 - start :: 2].count(0):
            return encoding
    return None
