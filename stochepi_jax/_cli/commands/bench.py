from ..._base.errors import CheckFailedError
from ..cluster import ClusterFlags
from ..flags import ModelFlags, split_names
from ..output import OutputFlags, progress_bar


def bench(
    *models: str,
    verify: bool = False,
    solver: list[str] | None = None,
    seconds: float = 1.0,
    devices: int | None = None,
    output: OutputFlags | None = None,
    cluster: ClusterFlags | None = None,
) -> None:
    """Measure this hardware. Without output flags, write stochepi-bench.json and .png.

    Args:
        models: Built-in names or files. Default: siqs and sir_saturated.
        verify: First check known answers on these devices. If any fails, the exit status is 1.
        solver: `a,b`. Default: euler and auto.
        seconds: About how long each timed run takes. Default: 1.
        devices: The most cores or devices to use. Default: all.
    """
    output = output or OutputFlags()
    if output == OutputFlags():
        output = OutputFlags(out="stochepi-bench.json", plot="stochepi-bench.png")
    sources = list(map(ModelFlags().read, models or ("siqs", "sir_saturated")))
    (cluster or ClusterFlags()).join()
    output.check()
    from ..._bench.speed import bench
    from ..._language.model_file import model_of
    from ..._loading.models import load_model

    loaded = [load_model(x) if isinstance(x, str) else model_of(x) for x in sources]
    solvers = split_names(solver) or ("euler", "auto")
    with progress_bar("Checking and timing" if verify else "Timing") as progress:
        result = bench(loaded, solvers, seconds, devices, progress, verify)
    output.deliver(result)
    if result.failed:
        raise CheckFailedError(f"these checks failed: {', '.join(result.failed)}")
