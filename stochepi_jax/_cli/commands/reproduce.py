from ..._results.text import table
from ..cluster import ClusterFlags, say_devices
from ..flags import Number
from ..output import progress_bar
from ..process import prepare_jax


def reproduce(folder: str, /, *, paths: Number = None, seed: int = 0, json: bool = False) -> None:
    """Redraw the five papers' figures, and set their printed numbers beside ours.

    Args:
        folder: Where the figures and the table go. It is made if need be.
        paths: How many paths make the bands. Default: 1000.
        seed: One seed gives one answer. Default: 0.
        json: Print one JSON object in place of the table.
    """
    ClusterFlags(processes=1).join()
    prepare_jax()
    import matplotlib

    matplotlib.use("agg")
    from ..._io.results import to_json
    from ..._papers.reproduce import reproduce

    with progress_bar("Drawing") as progress:
        frame = reproduce(
            folder, paths=1000 if paths is None else paths, seed=seed, progress=progress
        )
    say_devices()
    rows = frame.to_dict("records")
    if json:
        print(to_json({"folder": folder, "numbers": rows}))
        return
    shown = [
        [x["paper"], x["example"], x["quantity"], f"{x['printed']:.4f}", f"{x['ours']:.4f}"]
        for x in rows
    ]
    print(table([["paper", "example", "quantity", "printed", "ours"], *shown], left=3))
    agreeing = sum(x["agrees"] for x in rows)
    print(
        f"\n{agreeing} of {len(rows)} printed numbers agree with ours. The figures are in {folder}."
    )
