"""Seconds that four commands take on the `flows` example, beside those of another commit.

`python -m benchmarks.commands [COMMIT]` compares with release 0.1 by default. Both run as an
installed package would, from compiled Python files, and each has a cache folder of its own.
"""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from .timing import print_machine

ROOT, PACKAGE = Path(__file__).parents[1], "stochepi_jax"
COMMANDS = ("simulate", "threshold", "extinction", "stationary")
ROUNDS = 2


def trees(folder, commit):
    then, now = folder / "then", folder / "now"
    archive = subprocess.check_output(["git", "archive", commit, PACKAGE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(then, filter="data")
    shutil.copytree(ROOT / PACKAGE, now / PACKAGE)
    compileall.compile_dir(folder, quiet=1)
    return then, now


def seconds(tree, command):
    arguments = [sys.executable, "-m", PACKAGE, command, ROOT / PACKAGE / "examples/flows.toml"]
    environment = os.environ | {"STOCHEPI_CACHE_DIR": str(tree / f"cache-{command}")}
    started = time.perf_counter()
    subprocess.run(arguments, cwd=tree, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def first_and_later(tree, command):
    shutil.rmtree(tree / f"cache-{command}", ignore_errors=True)
    return seconds(tree, command), min(seconds(tree, command) for _ in range(2))


def main(commit="f2ee224"):
    print_machine()
    print(f"| Command | First, {commit} | Now | Share | Repeated, {commit} | Now | Share |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        both = trees(Path(folder), commit)
        for command in COMMANDS:
            rounds = [[first_and_later(tree, command) for tree in both] for _ in range(ROUNDS)]
            pairs = np.min(rounds, axis=0).T
            shown = (f"{then:.1f} | {now:.1f} | {now / then:.2f}" for then, now in pairs)
            print(f"| `{command}` |", " | ".join(shown), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
