"""The labels of groups, as people type them."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from gpufrac.errors import InputError, shown

MAX_LABEL = 100


def tidy_label(text: str) -> str:
    """Return a label on one line, with single spaces, and with one encoding of each accented letter."""
    label = " ".join(unicodedata.normalize("NFC", text).split())
    if len(label) > MAX_LABEL or any(unicodedata.category(character) in ("Cc", "Cs") for character in label):
        raise InputError(f"has the label {shown(text)}; give plain text of {MAX_LABEL} characters at most")
    return label


def likely_slips(labels: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of labels that differ only in letter case, in spaces or in a final point."""
    first_spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        plain = re.sub(r" |\.$", "", unicodedata.normalize("NFKC", label).casefold())
        first = first_spellings.setdefault(plain, label)
        if first != label:
            yield first, label
