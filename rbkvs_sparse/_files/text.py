"""Text and numbers as people's editors, spreadsheets and programs save them."""

import codecs
import re

# A number without its sign. D marks the exponent in Fortran. Each digit can match in one way
# only, so failure is quick.
UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
# Fortran drops the letter to make room for an exponent of three digits, as in 0.1-100.
BARE_EXPONENT = r"(\.[0-9]+)([-+][0-9]{3})(?![\w.])"

_BARE_EXPONENT = re.compile(BARE_EXPONENT)
_REAL = re.compile(rf"[-+]?(?:{UNSIGNED}|(?i:inf|infinity|nan))")
_COMPLEX = re.compile(rf"\(?(?:([-+]?{UNSIGNED})(?=[-+]))?([-+]?{UNSIGNED})(?:im|[ij])\)?")

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u2212": "-", "\r\n": "\n", "\r": "\n"}


def normalize(data: bytes) -> bytes:
    """The text with Unix line ends, the last line ended, and plain spaces and minus signs.

    Only ASCII matters to the numbers, so an unmarked code page needs no guess: it is left alone.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            data = data.decode(encoding).encode()
            break
    if b"\0" in data:
        raise ValueError(
            "it holds NUL bytes, but is in no known binary format. If it is text, save it as UTF-8"
        )
    for fancy, plain in _PLAIN.items():
        # Looking for one byte is several times quicker than looking for a sequence.
        if (sequence := fancy.encode())[0] in data:
            data = data.replace(sequence, plain.encode())
    data = data.removesuffix(b"\x1a")  # DOS ends a file with Ctrl-Z.
    return data if data.endswith(b"\n") else data + b"\n"


def number(word: str) -> complex | None:
    """The real or complex number that a word spells with a decimal point, or None."""
    if _REAL.fullmatch(word):
        return _to_float(word)
    if parts := _COMPLEX.fullmatch(word):
        return complex(_to_float(parts[1] or "0"), _to_float(parts[2]))
    word, changed = _BARE_EXPONENT.subn(r"\1e\2", word)
    return _to_float(word) if changed and _REAL.fullmatch(word) else None


def _to_float(word: str) -> float:
    return float(word.lower().replace("d", "e"))


def quote(line: str) -> str:
    """A line of the file, short and safe enough to show in a message."""
    line = line.strip()
    return repr(line if len(line) <= 60 else line[:57] + "...")
