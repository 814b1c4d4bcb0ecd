from ..._io.examples import example_names, example_text
from ..._results.text import table


def example(name: str | None = None, /) -> None:
    """List the starter model files, or print one.

    Args:
        name: The example to print. Save it with `stochepi example flows > mine.toml`.
    """
    if name is not None:
        print(example_text(name), end="")
        return
    rows = [[each, example_text(each).partition("\n")[0].lstrip("# ")] for each in example_names()]
    print(table(rows, left=2))
    print("\n`stochepi example NAME > mine.toml` saves one to edit.")
