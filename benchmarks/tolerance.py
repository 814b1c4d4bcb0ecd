"""`simulate --tolerance 0.001` on `sis` to t = 5, against the cheapest Euler run that meets it."""

import time
import warnings

import stochepi_jax as se

from .timing import print_machine

MODEL, T_END, TOLERANCE = se.models.sis(), 5.0, 1e-3


def timed(**options):
    started = time.perf_counter()
    run = se.simulate(MODEL, t_end=T_END, **options)
    return time.perf_counter() - started, run


def main():
    print_machine()
    warnings.simplefilter("ignore", se.AccuracyWarning)
    # Neither side is timed while it compiles.
    print(f"ours   with compiling, {timed(tolerance=TOLERANCE, seed=1)[0]:.1f} s")
    seconds, run = timed(tolerance=TOLERANCE)
    wanted, half = TOLERANCE * run.mean["I"].max(), (run.high["I"] - run.low["I"]).max() / 2
    print(f"ours   {run.record['notes'][0]}: {seconds:.1f} s, with {half / wanted:.0%} of it taken")

    # Euler's bias is in proportion to its step. Bias and sampling margin add, and the work is
    # least when the bias takes a third of the tolerance.
    coarse = timed(solver="euler", dt=4 * MODEL.run.dt, paths=400_000)[1]
    slope = abs(coarse.mean["I"] - run.mean["I"])[10:].mean() / coarse.dt
    dt = wanted / 3 / slope
    paths = (1.96 * run.sd["I"].max() / (2 * wanted / 3)) ** 2
    # Its speed is taken from the difference of two shorter runs, which leaves out its pilot.
    timed(solver="euler", dt=dt, paths=2**15, saves=2)
    short, long = (timed(solver="euler", dt=dt, paths=n, saves=2)[0] for n in (2**15, 2**17))
    needed = (long - short) / (2**17 - 2**15) * paths
    print(f"Euler  dt {dt:.2g}, {paths:,.0f} paths, {needed:.1f} s: {needed / seconds:.1f} times")


if __name__ == "__main__":
    main()
