"""Model files beside the built-in models, and the time to compile a large one."""

import tempfile
import time
import warnings
from pathlib import Path

import stochepi_jax as se

from .models import PAPERS
from .timing import ours, print_machine, race

FILES = Path(__file__).parent.parent / "tests" / "language" / "papers"


def patches(count, noises):
    """A ring of SEIR patches, with one noise for all or one for each."""
    rates = [f"beta{i % noises}" for i in range(count)]
    lines = ["[parameters]", *(f"{rate} = 0.5" for rate in dict.fromkeys(rates)), "[initial]"]
    lines += [f"S{i} = 0.98\nE{i} = 0.01\nI{i} = 0.01\nR{i} = 0" for i in range(count)]
    lines.append("[flows]")
    for i, rate in enumerate(rates):
        lines += [
            f'import{i} = "S{i} -> E{i}: 0.1*S{i}*(I{i} + I{(i + 1) % count})"',
            f'infection{i} = "S{i} -> I{i}: {rate}*S{i}*I{i}/(S{i} + E{i} + I{i} + R{i})"',
            f'onset{i} = "E{i} -> I{i}: 0.3*E{i}"',
            f'recovery{i} = "I{i} -> R{i}: 0.2*I{i}"',
        ]
    return "\n".join([*lines, "[noise]", *(f"{rate} = 0.1" for rate in dict.fromkeys(rates))])


def first_run(text):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (file := Path(folder) / "patches.toml").write_text(text)
        start = time.perf_counter()
        se.simulate(se.load_model(file), t_end=1, paths=1000)
        return time.perf_counter() - start


def main():
    print_machine()
    for noises in (1, 25):
        seconds = first_run(patches(25, noises))
        print(f"100 compartments, {noises} noises: load, compile and run in {seconds:.1f} s")
    print(f"\n{'share of built-in speed':24}{'euler':>8}{'default':>8}")
    for paper in PAPERS:
        models = {"built-in": se.load_model(paper), "file": se.load_model(FILES / f"{paper}.toml")}
        shares = []
        for options in ({"solver": "euler", "saves": 2}, {}):
            speeds, _ = race([ours(name, m, 2**17, **options) for name, m in models.items()], 4)
            shares.append(speeds["file"] / speeds["built-in"])
        print(f"{paper:24}" + "".join(f"{share:8.2f}" for share in shares), flush=True)


if __name__ == "__main__":
    main()
