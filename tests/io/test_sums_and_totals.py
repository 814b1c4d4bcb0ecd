"""`--sum` never counts a row of totals beside its parts."""

import numpy as np
import pytest

from stochepi_jax._base.errors import InputError

NORTH, SOUTH = [13, 25, 0, 41], [4, 19, 0, 30]
WHOLE = np.add(NORTH, SOUTH).tolist()


def long(heading, rows):
    lines = (f"2021-01-0{t + 1},{label},{x[t]}\n" for t in range(4) for label, x in rows.items())
    return f"date,{heading},cases\n" + "".join(lines)


def wide(heading, rows):
    lines = (f"{label},{','.join(map(str, x))}\n" for label, x in rows.items())
    return f"{heading},1/1/21,1/2/21,1/3/21,1/13/21\n" + "".join(lines)


@pytest.mark.parametrize(
    ("heading", "label", "values"),
    [
        ("region", "Total", WHOLE),
        ("region", "ALL REGIONS", [18, 45, 1, 72]),
        ("sex", "Both sexes", [18, 45, 1, 72]),
        ("area", "England", WHOLE),
    ],
)
@pytest.mark.parametrize(("form", "options"), [(long, {}), (wide, {"values": ["cases"]})])
def test_totals_beside_their_parts_are_refused(read, form, options, heading, label, values):
    text = form(heading, {"North": NORTH, label: values, "South": SOUTH})
    with pytest.raises(InputError, match=f'--where "{heading}={label}"'):
        read(text, sum_rows=True, **options)
    alone = read(text, sum_rows=True, where={heading: label}, **options)
    assert next(iter(alone.values.values()))[:2].tolist() == values[:2]


@pytest.mark.parametrize(
    "rows",
    [
        {"North": NORTH, "Allgäu": SOUTH},
        {"North": NORTH, "South": NORTH},
        {"North": NORTH, "South": NORTH, "West": [0, 0, 0, 0]},
        {"North": NORTH, "South": SOUTH, "London": [18, 43, 0, 71]},
        {"North": [1, 0, 1, 1], "South": [0, 1, 0, 1], "West": [1, 1, 1, 2]},
    ],
)
def test_parts_alone_are_added(read, rows):
    found = read(long("region", rows), sum_rows=True).values["cases"]
    np.testing.assert_array_equal(found, np.sum(list(rows.values()), axis=0))


def test_a_total_among_numbered_labels_is_refused(read):
    text = long("age", {0: NORTH, 1: SOUTH, 2: SOUTH, "All ages": WHOLE})
    with pytest.raises(InputError, match="where age is 'All ages'"):
        read(text, sum_rows=True, values=["cases"])
