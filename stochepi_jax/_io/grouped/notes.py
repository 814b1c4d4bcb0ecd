"""Give the notes of many series in a few lines."""

import re
from collections.abc import Mapping, Sequence


def summarised(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """The notes of many series. Of those that differ only in figures, the first stands for all."""
    alike: dict[tuple[str, str], list[str]] = {}
    for name, own in notes.items():
        for note in own:
            kind = re.sub(r"-?\d[-+\d.,:eT ]*", "", note.replace(name, ""))
            alike.setdefault((name.partition("[")[0], kind), []).append(note)
    return [
        first + f"; likewise for {len(rest):,} more of the series of {value}" * bool(rest)
        for (value, _), (first, *rest) in alike.items()
    ]
