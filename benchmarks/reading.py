"""Time and memory to read a table, as its rows grow, beside pandas with the date's form stated."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas

import stochepi_jax as se

from .timing import print_machine

PLACES = 1000


def hourly(rows):
    hours = pandas.date_range("1900-01-01", periods=rows, freq="h")
    return {"date": hours.strftime("%Y-%m-%d %H:%M")}, "%Y-%m-%d %H:%M", {}


def by_place(rows):
    days = pandas.date_range("2020-01-01", periods=rows // PLACES).strftime("%d/%m/%Y")
    places = np.tile([f"place {k}" for k in range(PLACES)], len(days))
    return {"date": days.repeat(PLACES), "place": places}, "%d/%m/%Y", {"sum_rows": True}


def numbered(rows):
    return {"t": np.arange(1, rows + 1) / 4}, None, {}


def seconds(read):
    times = []
    for _ in range(2):
        start = time.perf_counter()
        read()
        times.append(time.perf_counter() - start)
    return min(times)


def measure(layout, rows, file):
    """Microseconds a row, our time over that of pandas, and bytes a row at the peak."""
    columns, form, options = layout(rows)
    cases = np.random.default_rng(0).poisson(50, rows)
    pandas.DataFrame({**columns, "cases": cases}).to_csv(file, index=False)

    def ours():
        return se.read_data(file, values="cases", **options)

    def peer():
        table = pandas.read_csv(file, parse_dates=bool(form) and ["date"], date_format=form)
        return table.groupby(table.columns[0])["cases"].sum()

    tracemalloc.start()
    found = ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found.values["cases"], peer())
    own = seconds(ours)
    return 1e6 * own / rows, own / seconds(peer), peak / rows


def main():
    print_machine()
    print(f"{'':10}{'rows':>11}{'µs a row':>10}{'of pandas':>11}{'bytes a row':>13}")
    with tempfile.TemporaryDirectory() as folder:
        for layout in (hourly, by_place, numbered):
            for rows in (100_000, 1_000_000):
                each, ratio, size = measure(layout, rows, Path(folder) / "data.csv")
                print(f"{layout.__name__:10}{rows:11,}{each:10.1f}{ratio:10.0f}x{size:13.0f}")


if __name__ == "__main__":
    main()
