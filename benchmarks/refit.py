"""Refit Dhaka cholera: `noise` from sigma 2 and tau 0.4, or `all` with rates and seasons too."""

import sys
import time

import stochepi_jax as se

from .filtering import cholera


def main(which):
    model, data, _ = cholera()
    seasons = [f"{letter}{k}" for letter in "bw" for k in range(1, 7)]
    free = ["sigma", "tau"] + (which == "all") * ["gamma", "eps", "m", "b_trend", *seasons]
    start = model if which == "all" else model.with_parameters(sigma=2, tau=0.4)
    began = time.perf_counter()
    fit = se.fit(start, data, free, particles=8000 if which == "all" else None)
    print(f"{fit!r}\n{fit.conclusion()} It took {time.perf_counter() - began:.0f} s.")
    again = se.log_likelihood(fit.model, data, particles=20_000, replicates=24, seed=1)
    print("With fresh seeds:", again)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "noise")
