"""Text as people's editors and spreadsheets save it."""

import codecs

# A number without its sign. D marks the exponent in Fortran. Each digit can match in one way
# only, so failure is quick.
UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"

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

    Only ASCII matters after this, so an unmarked code page needs no guess: it is left alone.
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


def quote(line: str) -> str:
    """A line of the file, short and safe enough to show in a message."""
    line = line.strip()
    return repr(line if len(line) <= 60 else line[:57] + "...")
