"""Text as people save it: its packing, its encoding, and the spellings of a number."""

import codecs
import gzip
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpufrac.arrays import Array
from gpufrac.checks import size_text
from gpufrac.errors import InputError, shown
from gpufrac.files.limits import MAX_TEXT_BYTES, check_unpacked, unpacked_limit
from gpufrac.formulas.parsing import FORTRAN_EXPONENT

UNCALCULATED = "#UNCALCULATED!"  # stands for a spreadsheet's formula that has no stored result
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": "", "\x1a": ""})


def read_text(path: Path) -> str:
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise InputError(f"is text of more than {size_text(MAX_TEXT_BYTES)}; save it as .npy or .npz")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        with gzip.open(path) as stream:
            raw = stream.read(unpacked_limit(size) + 1)
        check_unpacked(len(raw), size)
        if b"\0\0\0\0" in raw[:4096]:
            raise InputError("is a binary file packed with gzip; only text is read that way, so unpack it")
    return decode(raw)


def decode(raw: bytes) -> str:
    """Text with plain line ends, spaces and minus signs."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"is cut short, or is not {encoding.upper()} text; save it again as UTF-8") from None
        # Some code page. Numbers are ASCII in all of them, and any other character in a number or a formula is refused.
        text = raw.decode("utf-8", errors="replace")
    if "\0" in text:
        raise InputError("is not a text file; save it as UTF-8 text")
    return re.sub("\r+\n|\r", "\n", text).translate(_LOOKALIKES)


def parse_number(text: str) -> complex:
    """Also Fortran's 1.5D+00 and MATLAB's 1+2i. Raises ValueError."""
    plain = FORTRAN_EXPONENT.sub("e", text.translate(_LOOKALIKES).strip())
    if "_" in plain or (plain.startswith("(") and not plain.endswith(("j)", "i)"))):  # (2.5) may mean −2.5
        raise ValueError(text)
    try:
        return float(plain)
    except ValueError:
        return complex(re.sub(r"i(?=\)?$)", "j", re.sub(r"\s*([+-])\s*", r"\1", plain).replace("+-", "-")))


def plain_floats(cells: Sequence[str]) -> Array | None:
    """The quick way, if no cell needs `parse_number`. NumPy would read 1_000."""
    try:
        return None if "_" in "".join(cells) else np.array(cells, dtype=float)
    except ValueError:
        return None


def parse_row(cells: list[str], place: str) -> Array:
    if (plain := plain_floats(cells)) is not None:
        return plain
    numbers = []
    for cell in cells:
        try:
            numbers.append(parse_number(cell))
        except ValueError:
            raise InputError(not_a_number(cell, place)) from None
    return np.array(numbers)


def not_a_number(cell: str, place: str) -> str:
    if cell == UNCALCULATED:
        return f"has a formula with no stored result {place}; open it in a spreadsheet program and save it"
    if not cell:
        return f"has an empty cell {place}; fill it in"
    return f"has {shown(cell)}, which is not a number {place}; correct it, and use no thousands separators"
