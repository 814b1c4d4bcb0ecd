"""The labels of a group, and how a text is matched with one."""

import functools
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from .errors import InputError, suggest

_ALIKE = str.maketrans({**dict.fromkeys("−–—‐‑‒", "-"), "≥": ">=", "≤": "<=", "’": "'"})
_MOST_SUGGESTED = 2000


def spelling_of(label: str) -> str:
    """What is left of a label once letter case, spaces and the kind of dash are set aside."""
    return "".join(unicodedata.normalize("NFKC", label).translate(_ALIKE).casefold().split())


def cell_name(name: str, labels: Iterable[str]) -> str:
    """The name of one entry of an array, such as I[0-4,north]."""
    return f"{name}[{','.join(labels)}]"


class Labels:
    """The labels of one group, in order. They are text, so 01 is not 1."""

    def __init__(self, group: str, labels: Sequence[str]) -> None:
        self.group, self.labels = group, tuple(labels)
        self._places = {label: place for place, label in enumerate(self.labels)}
        if not self.labels or not all(label.strip() for label in self.labels):
            raise InputError(f"{group} needs at least one label, and none may be empty")
        if len(self._places) < len(self.labels):
            repeated = Counter(self.labels).most_common(1)[0][0]
            raise InputError(f"{group} has the label '{repeated:.60}' twice; remove one")
        self._digest = hashlib.sha256(repr((group, self.labels)).encode()).hexdigest()

    @functools.cached_property
    def _by_spelling(self) -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for place, spelling in enumerate(map(spelling_of, self.labels)):
            found[spelling] = None if spelling in found else place
        return found

    def find(self, text: str) -> int | None:
        """The place of a label, or of the only one that is spelt alike."""
        place = self._places.get(text)
        return self._by_spelling.get(spelling_of(text)) if place is None else place

    def place(self, text: str) -> int:
        """As `find`, but an unknown label is refused by name."""
        if (place := self.find(text)) is not None:
            return place
        raise InputError(f"no label '{text:.60}' in {self.group}; {self._advice(text)}")

    def _advice(self, text: str) -> str:
        if text.isdigit():
            for label in self.labels:
                if label.isdigit() and label.lstrip("0") == text.lstrip("0"):
                    return f"labels are text, so write '{label}', and save the column as text"
        if re.fullmatch(r"\d+-[^\W\d]{3}|[^\W\d]{3}-\d+|\d{4}-\d\d-\d\d.*|\d+/\d+/\d+", text):
            return "a spreadsheet may have turned it into a date, so save the column as text"
        return suggest(text, self.labels[:_MOST_SUGGESTED])

    def __len__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Labels({self.group}, {self._digest})"
