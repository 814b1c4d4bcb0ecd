"""Throughput and scaling."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from .._base.types import Json, Record
from .style import COLOURS, Drawn, figure_of, literal, panels


def bench_chart(record: Mapping[str, Json], ax: Axes | None) -> Drawn:
    if ax is not None:
        _throughput(record["throughput"], ax)
        return ax
    left, right = panels(2)
    _throughput(record["throughput"], left)
    rows = record["scaling"]
    devices = np.array([row["devices"] for row in rows])
    right.plot(devices, devices / devices[0], ":", color="0.5", label="ideal")
    for kind, colour, style in (("strong", COLOURS[2], "o-"), ("weak", COLOURS[3], "s--")):
        gains = [row[kind] / rows[0][kind] for row in rows]
        right.plot(devices, gains, style, color=colour, label=f"{kind} scaling")
    right.set(xlabel="devices", ylabel="speed-up", xticks=devices, ylim=(0, None))
    right.legend(frameon=False)
    left.figure.suptitle(literal(record["devices"]))
    return figure_of(left)


def _throughput(rows: list[Record], ax: Axes) -> None:
    for offset, colour, own in ((-0.2, COLOURS[0], rows[::2]), (0.2, COLOURS[4], rows[1::2])):
        speeds = [row["path_steps_per_second"] / 1e6 for row in own]
        ax.barh(np.arange(len(own)) + offset, speeds, 0.4, color=colour, label=own[0]["precision"])
    labels = [literal(f"{row['model']}, {row['solver']}") for row in rows[::2]]
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="million path-steps a second", ylim=(len(labels) - 0.4, -1.1))
    ax.legend(frameon=False, ncols=2, loc="upper left")
