"""Find the columns that hold a group's labels, and join rows on them."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ..._base.errors import InputError, within
from ..._base.labels import Labels
from ..tables import headings, numerals
from ..tables.table import Table, folded, skipped_note
from .block import counts_up, is_code, is_number, most

_TOTAL = re.compile(
    r"(grand |sub-?|row |column )?(totals?|totale|totaal|sum|summe|overall|(ins)?gesamt)"
    r"( ?[(,].*| (all|population|persons|people)\b.*)?|合計|合计|总计"
    r"|(all|tous|todos|alle)([ _-](ages?|âges|groups|persons|people|places|regions|states|areas))*"
    r"|(both|all)[ _-](sexes|genders)"
)
_AMOUNTS = {
    *("amount", "value", "values", "count", "counts", "n", "rate", "flow", "weight", "mean"),
    *("contacts", "population", "pop", "people", "share", "size", "freq", "trips", "commuters"),
}


def label_in(cell: str) -> str:
    """A cell without the ="..." by which a spreadsheet keeps its leading zeros."""
    return numerals.tidy(cell) if re.fullmatch(r"=\".*\"|'\d+", cell) else cell


def find(group: Labels, cell: str) -> int | None:
    place = group.find(cell)
    return group.find(label_in(cell)) if place is None else place


def is_total(cell: str, group: str = "") -> bool:
    text = folded(cell).rstrip(":*")
    return bool(_TOTAL.fullmatch(text)) or text in (f"all {folded(group)}{s}" for s in ("", "s"))


def names_an_amount(heading: str) -> bool:
    return headings.names_a_count(heading) or bool(_AMOUNTS & {*headings.words_in(heading).split()})


def numbers_the_rows(table: Table, place: int) -> bool:
    """Whether it is the index that R and pandas write."""
    unnamed = folded(table.header[place]) in ("", "unnamed: 0", "x", "index", "...1")
    return place == 0 and unnamed and counts_up(table.column(0))


def named_as(table: Table, name: str) -> int | None:
    return table.find(name) if folded(name) in map(folded, table.header) else None


def columns_of_labels(table: Table, group: Labels, places: Iterable[int]) -> list[int]:
    """The columns whose cells are mostly labels. Row numbers and amounts may be so by chance."""

    def fits(cell: str) -> bool:
        return find(group, cell) is not None

    def distinct(place: int) -> list[str]:
        return [x for x in dict.fromkeys(table.column(place)) if fits(x) or not is_total(x)]

    found = [place for place in places if most(fits, table.column(place)[:5000])]
    found = [p for p in found if most(fits, distinct(p)) or not most(is_number, table.column(p))]
    for by_chance in (numbers_the_rows, lambda table, place: names_an_amount(table.header[place])):
        found = [place for place in found if not by_chance(table, place)] or found
    return found


def label_column(
    table: Table, group: Labels, taken: Collection[int], fix: str, notes: list[str]
) -> int | None:
    """The column named as the group, or else the only one whose cells are its labels.

    Args:
        taken: columns that are known to hold something else.
        fix: what to do if several could be it.
    """
    named = named_as(table, group.group)
    if named is not None and any(find(group, x) is not None for x in table.column(named)):
        return named
    free = [place for place in range(len(table.header)) if place not in taken]
    found = columns_of_labels(table, group, free)
    if len({tuple(find(group, cell) for cell in table.column(p)) for p in found}) > 1:
        listed = " and ".join(f"'{table.header[place]:.40}'" for place in found[:4])
        raise InputError(f"{listed} could each hold the labels of {group.group}; {fix}")
    if not found and named is None:
        found = [place for place in free if _has_some_labels(table.column(place), group)]
    if not found:
        return named
    name = f"the column '{table.header[found[0]]}'" if table.header[found[0]] else "no heading"
    notes.append(f"the labels of {group.group} were found under {name}")
    return found[0]


def _has_some_labels(cells: Sequence[str], group: Labels) -> bool:
    """Whether a column was meant to hold the labels, so that its faults can be named."""
    codes = {label.lstrip("0") for label in group.labels if is_code(label)}
    if codes and most(codes.__contains__, cells):
        return True
    words = (cell for cell in set(cells) if is_code(cell) or not is_number(cell))
    return any(find(group, cell) is not None for cell in words)


def places_in(table: Table, place: int, group: Labels) -> np.ndarray:
    """The place of each row's label in the group, or -1 for a total."""
    seen: dict[str, int] = {}
    for line, cells in table.rows:
        if (cell := cells[place]) in seen:
            continue
        found = find(group, cell)
        if found is None and not is_total(cell, group.group):
            with within(f"line {line}"):
                if not cell:
                    raise InputError(f"the label of {group.group} is empty; write it")
                found = group.place(label_in(cell))
        seen[cell] = -1 if found is None else found
    return np.array([seen[cells[place]] for _, cells in table.rows], int)


def joined(
    table: Table, columns: Sequence[int], over: Sequence[Labels], notes: list[str]
) -> tuple[Table, np.ndarray]:
    """The table without its totals, and each row's place in the flat array, which is its own."""
    totals = np.zeros(len(table.rows), bool)
    for place, group in zip(columns, over, strict=True):
        cells = table.column(place)
        words = {x for x in set(cells) if find(group, x) is None and is_total(x, group.group)}
        totals |= np.array([cell in words for cell in cells], bool)
    notes += skipped_note(table.where(totals).rows, "totals")
    table = table.where(~totals)
    places = [places_in(table, place, group) for place, group in zip(columns, over, strict=True)]
    flat = np.ravel_multi_index(places, tuple(map(len, over)))
    lines: dict[int, int] = {}
    for (line, _), entry in zip(table.rows, flat.tolist(), strict=True):
        if lines.setdefault(entry, line) != line:
            raise InputError(
                f"line {line}: {_entry(entry, over)} is on line {lines[entry]} too; "
                "keep one row, or add them up"
            )
    return table, flat


def check_whole(flat: np.ndarray, over: Sequence[Labels], kind: str) -> None:
    """Refuse a table that lacks a label. `kind` is "row" or "column"."""
    there = np.zeros(np.prod([len(group) for group in over]), bool)
    there[flat] = True
    if lacking := int((~there).sum()):
        more = f", nor for {lacking - 1:,} more" * (lacking > 1)
        raise InputError(f"it has no {kind} for {_entry(int(there.argmin()), over)}{more}; add it")


def _entry(flat: int, over: Sequence[Labels]) -> str:
    places = np.unravel_index(flat, tuple(map(len, over)))
    return " with ".join(
        f"{group.group} '{group.labels[place]:.60}'"
        for group, place in zip(over, places, strict=True)
    )


def joined_headings(cells: Sequence[str], line: int, group: Labels) -> np.ndarray:
    """The place of each heading in the group. Each label must be there once."""
    with within(f"line {line}"):
        places: dict[int, None] = {}
        for cell in cells:
            place = find(group, cell)
            place = group.place(label_in(cell)) if place is None else place
            if place in places:
                raise InputError(f"two columns are for {_entry(place, [group])}; keep one")
            places[place] = None
        check_whole(flat := np.array(list(places), int), [group], "column")
    return flat


def as_r_names(cells: Sequence[str], group: Labels) -> list[str]:
    """Headings, with the labels back in place of R's names for them, such as X0.4 for 0-4."""
    if all(find(group, cell) is not None for cell in cells):
        return list(cells)
    names: dict[str, str | None] = {}
    for label in group.labels:
        name = re.sub(r"[^\w.]", ".", "X" * (not label[0].isalpha()) + label)
        names[name] = None if name in names else label
    return [(find(group, cell) is None and names.get(cell)) or cell for cell in cells]


def value_column(table: Table, name: str | None, taken: Collection[int], notes: list[str]) -> int:
    """The column named, or else the only one of numbers beside the labels."""
    if name is not None:
        if (place := table.find(name)) in taken:
            raise InputError(f"'{name}' holds the labels; name the numbers with the key column")
        return place
    free = [p for p in range(len(table.header)) if p not in taken and any(table.column(p))]
    free = [place for place in free if not numbers_the_rows(table, place)]
    numeric = [place for place in free if any(map(is_number, table.column(place)))]
    found = [p for p in numeric if not any(map(is_code, table.column(p)))] or numeric or free
    if not found:
        raise InputError("it has no numbers beside the labels; add a column of them")
    if len(found) > 1:
        listed = ", ".join(f"'{table.header[place]:.40}'" for place in found[:8])
        raise InputError(
            f"the values could be in any of the columns {listed}; "
            f'choose with column = "{table.header[found[-1]]:.40}" or the like'
        )
    others = ", ".join(table.header[place] for place in free if place != found[0])
    notes += [f"left out the columns {others:.200}"] * bool(others)
    return found[0]
