"""Dhaka cholera and London measles, 5,000 particles, one filter a core, beside pypomp's.

pypomp also supplies the data. `cholera` or `london` on the command line runs that one alone.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

import jax

CORES = len(os.sched_getaffinity(0))
jax.config.update("jax_num_cpu_devices", CORES)

import numpy as np  # noqa: E402
import pypomp  # noqa: E402

import stochepi_jax as se  # noqa: E402
from stochepi_jax._inference.likelihood import REPLICATES  # noqa: E402
from stochepi_jax._inference.problem import Problem  # noqa: E402
from stochepi_jax._io.examples import example_text  # noqa: E402

from .timing import Contender, print_machine, race  # noqa: E402

PARTICLES, STEPS = 5000, 12_000
WORK = CORES * PARTICLES * STEPS


def cholera():
    """Our model, the data, and pypomp's model."""
    theirs = pypomp.models.dacca()
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "cholera.toml").write_text(example_text("cholera"))
        names = {f"seas{k}": f"seas_{k}" for k in range(1, 7)}
        table = theirs.covars.rename(columns=names).rename_axis("time")
        table.to_csv(Path(folder) / "covariates.csv")
        model = se.load_model(file)
    deaths = theirs.ys.iloc[:, 0].to_numpy(float)
    return model, se.Data(1891 + np.arange(1, 601) / 12, {"deaths": deaths}), theirs


def on_each_core(name, function):
    mesh, shards = jax.sharding.Mesh(jax.devices(), "cores"), jax.P("cores")
    run = jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=shards, out_specs=shards, check_vma=False)
    )
    keys = jax.random.split(jax.random.key(0), CORES)
    return Contender(name, lambda: jax.block_until_ready(run(keys)), WORK)


def london():
    """The same for pypomp's `UKMeasles` 001b, which has no exponent on I, as ours does."""
    source = pypomp.models.UKMeasles
    theirs = source.pomp("London", pypomp.PompParameters(source.AK_mles()["London"].to_dict()))
    with tempfile.TemporaryDirectory() as folder:
        theirs.covars[["pop", "birthrate"]].to_csv(table := Path(folder) / "covariates.csv")
        model = se.load_model(Path(__file__).parents[1] / "tests/cases/data/london.toml", table)
    return model, se.Data(theirs.ys.index.to_numpy(), {"cases": theirs.ys["cases"]}), theirs


def race_london():
    model, data, theirs = london()
    problem = Problem.of(model, data, {"particles": PARTICLES})
    struct, theta = theirs.to_struct(), theirs.theta.to_jax_array(theirs.canonical_param_names)
    work = CORES * PARTICLES * int(problem.segments.steps.sum())

    def ours():
        return problem.runner.map(lambda k: problem.run(model, k).value, range(CORES))

    def their_filter(keys):
        return pypomp.functional.pfilter(struct, theta, PARTICLES, keys[:, None])["logLik"]

    peer = Contender("pypomp", on_each_core("", their_filter).run, work)
    speeds, results = race([Contender("ours", ours, work), peer], rounds=2)
    ratio = speeds["ours"] / speeds["pypomp"]
    print(f"London    {speeds['ours']:7.1f} M/s, pypomp {speeds['pypomp']:5.1f}: {ratio:.2f}x")
    print(f"loglik {np.mean(results['ours']):.1f}, pypomp {results['pypomp'].mean():.1f}")


def race_cholera():
    model, data, theirs = cholera()
    problem = Problem.of(model, data, {"particles": PARTICLES})
    every = tuple(model.parameters)

    def ours(name, wrt):
        def run():
            return problem.runner.map(lambda k: problem.run(model, k, wrt).value, range(CORES))

        return Contender(name, run, WORK)

    ours("gradient", every).run()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    struct, theta = theirs.to_struct(), theirs.theta.to_jax_array(theirs.canonical_param_names)
    scaled = struct.par_trans._transform_array(theta, struct.param_names, direction="to_est")

    def their_filter(keys):
        return pypomp.functional.pfilter(struct, theta, PARTICLES, keys[:, None])["logLik"]

    def their_gradient(keys):
        return jax.grad(lambda x: pypomp.functional.mop(struct, x, PARTICLES, 0.97, keys).sum())(
            scaled
        )

    contenders = [
        ours("filter", ()),
        ours("gradient", every),
        Contender(
            "log_likelihood",
            lambda: se.log_likelihood(model, data, particles=PARTICLES),
            REPLICATES * PARTICLES * STEPS,
        ),
        on_each_core("pypomp filter", their_filter),
        on_each_core("pypomp gradient", their_gradient),
    ]
    speeds, results = race(contenders, rounds=3)
    for kind in ("filter", "gradient"):
        mine, peer = speeds[kind], speeds[f"pypomp {kind}"]
        print(f"{kind:10}{mine:7.1f} M/s, pypomp {peer:5.1f}: {mine / peer:.2f}x")
    whole = speeds["log_likelihood"]
    print(f"log_likelihood with its states: {whole:.1f}, {whole / speeds['pypomp filter']:.2f}x")
    print(f"loglik {np.mean(results['filter']):.1f}, pypomp {results['pypomp filter'].mean():.1f}")
    print(f"A gradient is {speeds['filter'] / speeds['gradient']:.1f} passes, {peak / 1e9:.1f} GB")


if __name__ == "__main__":
    print_machine()
    for name in sys.argv[1:] or ("cholera", "london"):
        {"cholera": race_cholera, "london": race_london}[name]()
