"""What it costs `threshold` to check its verdict against the model's own paths."""

import time
import warnings
from unittest import mock

import jax

import stochepi_jax as se
from stochepi_jax._analysis import verdict
from stochepi_jax._analysis.long_run.own_paths import OwnGrowth

from .timing import print_machine


def seconds(model):
    started = time.perf_counter()
    se.threshold(model)
    return time.perf_counter() - started


def first_and_again(model):
    jax.clear_caches()
    return seconds(model), min(seconds(model) for _ in range(5))


def main():
    print_machine()
    warnings.simplefilter("ignore", se.AccuracyWarning)
    seconds(se.models.sis())
    for name in ("siqs", "siri", "sir_saturated_delay"):
        model = se.load_model(name)
        with mock.patch.object(verdict, "own_growth", return_value=OwnGrowth(0, 0)):
            bare = first_and_again(model)
        checked = first_and_again(model)
        for label, without, whole in zip(("first call", "again"), bare, checked, strict=True):
            print(f"{name:20} {label:10} {whole:6.2f} s, {whole / without - 1:+.0%} for the check")


if __name__ == "__main__":
    main()
