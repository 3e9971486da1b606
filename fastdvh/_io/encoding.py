"""The one place where bytes become lines of text."""

import codecs
import unicodedata
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted
from fastdvh._io.guards import MAX_LINES, MAX_TEXT_BYTES, check_count, check_memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What word processors and spreadsheets put in place of plain characters.
_LOOKALIKES = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", ""),
    **dict.fromkeys("\xa0\u2009\u202f\u3000", " "),
    "\u2212": "-",
    **{chr(ord(sign) + 0xFEE0): sign for sign in "()[]%:.0123456789"},  # at full width
}
_MEMORY_PER_BYTE = 12


def read_lines(path: Path, encoding: str | None = None) -> tuple[list[str], bool]:
    """A file's lines, and whether its code page had to be guessed."""
    size = path.stat().st_size
    check_count(size, MAX_TEXT_BYTES, "bytes of text")
    check_memory(size * _MEMORY_PER_BYTE)
    text, guessed = _decode(path.read_bytes(), encoding)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line} holds a zero byte: it is damaged text, or no format that fastdvh reads"
        )
    check_count(max(text.count("\n"), text.count("\r")), MAX_LINES, "lines")
    return split_lines(text), guessed


def split_lines(text: str) -> list[str]:
    """Lines as an editor numbers them, with lookalike characters made plain."""
    text = unicodedata.normalize("NFC", text)
    for odd, plain in (*_LOOKALIKES.items(), ("\r\n", "\n"), ("\r", "\n")):
        text = text.replace(odd, plain)
    return text.split("\n")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark gives away, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1:200:2], "utf-16-le"), (head[0:200:2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return None


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    stated = encoding or marked_encoding(raw)
    try:
        return raw.decode(stated or "utf-8"), False
    except LookupError:
        raise InputError(f"`encoding`: {quoted(str(encoding))} is not a text encoding") from None
    except UnicodeError:
        if stated is not None:
            raise InputError(
                f"it is not valid {stated} text: it is truncated or damaged, or needs another "
                "`encoding`"
            ) from None
    # Digits are the same in every code page, and a few names are too little to detect one from.
    return raw.decode("cp1252", errors="replace"), True
