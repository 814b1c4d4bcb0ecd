import shlex
import sys

from ..cluster import ClusterFlags, place, say_devices
from ..flags import ModelFlags, Number, RunFlags, split_names
from ..output import progress_bar, reserve


def report(
    model: str,
    /,
    *,
    out: str = "report.html",
    level: Number = None,
    by: list[str] | None = None,
    json: bool = False,
    changes: ModelFlags | None = None,
    run: RunFlags | None = None,
    cluster: ClusterFlags | None = None,
) -> None:
    """Write one self-contained page with every analysis of a model.

    Args:
        model: A built-in name, a .toml file, a saved fit, or `file.py:name`.
        out: The page to write. Default: report.html.
        level: What counts as extinct, as in `extinction`.
        by: Also split the paths and the stationary law by these groups: `age` or `age,place`.
        json: Print all the results as one JSON object, in place of the summary.
    """
    changes, run = changes or ModelFlags(), run or RunFlags()
    source = changes.read(model)
    (cluster or ClusterFlags()).join()
    loaded = changes.load(source)
    import matplotlib

    from ..._io.results import to_json
    from ..._report.report import SUFFIXES, report

    reserve(out, "--out", SUFFIXES)
    command = _command(model, {**vars(changes), **vars(run), "level": level, "by": by})
    with progress_bar("Analysing") as progress:
        options = run.options(progress)
        if groups := split_names(by):
            options["by"] = groups
        result = report(loaded, level=level, fixed=changes.fixed, command=command, **options)
    if place()[0]:
        return
    say_devices()
    matplotlib.use("agg")
    try:
        result.save(out)
    finally:
        print(to_json(result.to_dict()) if json else repr(result))
    print(f"Saved {out}", file=sys.stderr)


def _command(model: str, flags: dict[str, object]) -> str:
    words = ["stochepi", "report", model]
    for name, given in flags.items():
        flag = f"--{name.replace('_', '-')}"
        for value in given if isinstance(given, list) else [given]:
            if value is True:
                words.append(flag)
            elif value is not None and value is not False:
                text = str(value).removesuffix(".0") if type(value) is float else str(value)
                words += [flag, text]
    return shlex.join(words)
