"""The product's own kernels and arguments, caught on their way to the compiler."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np

import stochepi_jax as se
from stochepi_jax._analysis import stationary
from stochepi_jax._analysis.long_run import survival
from stochepi_jax._inference import launching, problem
from stochepi_jax._inference.optimise import iterated
from stochepi_jax._inference.optimise.objective import Objective
from stochepi_jax._inference.optimise.transform import Transform
from stochepi_jax._inference.posterior import target
from stochepi_jax._inference.posterior.target import Unknowns
from stochepi_jax._montecarlo import plan
from stochepi_jax._montecarlo.ensemble.trajectories import Program, trajectories
from stochepi_jax._montecarlo.estimates import sampling
from stochepi_jax._montecarlo.reducers.histograms import Counting
from stochepi_jax._montecarlo.reducers.sketch import BINS, Bins
from stochepi_jax._montecarlo.runner import Runner
from stochepi_jax._solve import tuning
from stochepi_jax._solve.random.normals import Stream
from stochepi_jax._study import kernel as study_kernel
from stochepi_jax._study.experiment import Experiment
from stochepi_jax._study.runs import Runs

DATA = {"t": [1, 2, 3, 4], "in_bed": [3, 8, 26, 76]}
FILTER = {"observe": {"in_bed": "negbin(I, k)"}, "particles": 2**17, "devices": 1}
FEW = {"t_end": 1, "paths": 2**14, "devices": 1}
MANY = {"paths": 10**8, "devices": 1}
LOOKS_FIRST = ("sample_batch", "gradients_of_batch", "trajectories")


class _CaughtError(Exception):
    pass


@contextlib.contextmanager
def _as_on(card):
    # JAX takes three quarters of a card's memory.
    free = mock.patch.object(plan, "free_memory", return_value=card.memory * 3 // 4)
    with mock.patch.object(tuning, "CPU", tuning.GPU), free:
        yield


def _placed(tree, sharding):
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), np.result_type(x), sharding=sharding), tree
    )


def simulation(card, name, solver, devices=1):
    """The lowered kernel, its paths a device, and its steps in a pass of the time loop."""
    with _as_on(card):
        own = plan.Plan.of(se.load_model(name), {**MANY, "solver": solver}, None)
    own = own.but(runner=Runner(card.devices(devices)))
    mesh = own.mesh or jax.sharding.Mesh(own.runner.devices, plan.PATHS)
    whole, split = (jax.NamedSharding(mesh, spec) for spec in (jax.P(), jax.P(plan.PATHS)))
    cells = own.grid.saves * len(own.equations.rows)
    masks = _placed(
        (np.empty(own.paths_in_a_call, bool), np.empty(own.paths_in_a_call, np.int32)), split
    )
    lowered = trajectories.lower(
        Program.of_ensemble(own, 256),
        *_placed((own.inputs(), Stream.of(0)), whole),
        Counting(_placed(Bins.fitted(np.ones((cells, 2)), own.dtype), whole), *masks),
        _placed(np.empty(devices * cells * BINS, np.int32), split),
    )
    return lowered, own.batch_size, 2 * own.scheme.tuning.unroll_for(len(own.equations.noises))


def study(card, model):
    """The lowered kernel of a large study."""
    with _as_on(card):
        experiment = Experiment.of(model, MANY).with_points()
    case = Runs(experiment, range(8)).case()
    sharding = jax.sharding.SingleDeviceSharding(card.devices()[0])
    return study_kernel.run_case.lower(experiment.program, _placed(case, sharding))


def _caught(card, module, name, statics, call):
    kernel, looked = getattr(module, name), []

    def catch(*arguments):
        # A first look at a few paths decides the step. Its results are made up here.
        if name in LOOKS_FIRST and not looked:
            looked.append(name)
            like = jax.eval_shape(
                functools.partial(kernel, *arguments[:statics]), *arguments[statics:]
            )
            return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
        raise _CaughtError(*arguments)

    try:
        with _as_on(card), mock.patch.object(module, name, catch):
            call()
    except _CaughtError as caught:
        sharding = jax.sharding.SingleDeviceSharding(card.devices()[0])
        with jax.enable_x64():
            return kernel.lower(*caught.args[:statics], *_placed(caught.args[statics:], sharding))
    raise AssertionError(f"{name} was never called")


def _sir_by_age():
    """With a matrix product as a user would write it, at JAX's own precision."""
    return se.Model.from_flows(
        {
            "infection": se.Flow("S", "I", lambda t, y, p: p.beta * y.S * (p.C @ y.I)),
            "recovery": se.Flow("I", "S", lambda t, y, p: y.I),
        },
        {"beta": 0.2, "C": np.tri(16) + 0.1},
        {"S": 0.99, "I": 0.01},
        groups={"age": 16},
        infected=["I"],
        noise={"beta": 0.01},
    )


def _swarms():
    """A pass of iterated filtering from 64 starts."""
    model, names = se.models.sir(), ("beta", "gamma")
    own = problem.Problem.of(model, DATA, FILTER | {"particles": 2048}, names)
    transform = Transform.of(own.model, names)
    starts = np.tile(transform.start, (64, 1))
    iterated.maximize_by_iterated_filtering(Objective(own, transform), starts)


def _chains():
    """A step of 64 chains of a posterior."""
    model = se.models.sir().with_study({"beta": "uniform(1, 3)"})
    own = problem.Problem.of(model, DATA, FILTER | {"particles": 2048}, ["beta"])
    unknowns = Unknowns.of(own.model, ["beta"])
    target.Target(own, unknowns).log_likelihoods(np.zeros((64, 1)), np.random.default_rng(0))


def _survivors(model):
    """The mean time to extinction, with as many groups at first as a long run has at the end."""
    with mock.patch.object(survival, "_FIRST_GROUPS", 64):
        se.extinction_probability(model, 1e-3, mean_time=True, t_end=1, devices=1)


def others(card):
    """Each other kernel's name, and a way to lower it. Each job has just enough to fill a card."""
    sis, siqs, ages = se.models.sis(), se.models.siqs(), _sir_by_age()
    few = {"t_end": 1, "paths": 2**13, "devices": 1}

    def risk(model, paths=2**17, **more):
        own = {"paths": paths, "devices": 1, "method": "plain"}
        return se.extinction_probability(model, 1e-3, t_end=1, **more | own)

    def likelihood(beta):
        return se.log_likelihood(se.models.sir(beta=beta), DATA, **FILTER).value

    def swept(model, grid, **size):
        return se.sweep("extinction_probability", model, grid, method="plain", **size)

    sample_batch, run_filter = (sampling, "sample_batch", 1), (launching, "run_filter", 2)
    law, in_reverse = (stationary, "trajectories", 1), (sampling, "gradients_of_batch", 2)
    by_age = {"observe": {"in_bed": "poisson(100*sum(I))"}, "particles": 2048, "devices": 1}
    calls = {
        "Lyapunov": (sample_batch, lambda: se.lyapunov(se.models.siri(), **MANY)),
        "Lyapunov, by age": (sample_batch, lambda: se.lyapunov(ages, **MANY)),
        "extinction": (sample_batch, lambda: risk(sis)),
        "its gradient": (sample_batch, lambda: risk(sis, gradient=["sigma"])),
        "the same in reverse": (
            in_reverse,
            lambda: risk(siqs, gradient=list(siqs.parameters), solver="euler"),
        ),
        "extinction, by age": (sample_batch, lambda: risk(ages, 2**13)),
        "in reverse, by age": (
            in_reverse,
            lambda: risk(ages, 2**13, gradient=["C"], solver="euler"),
        ),
        "mean time": ((survival, "follow_survivors", 3), lambda: _survivors(sis)),
        "sweep": (sample_batch, lambda: swept(sis, {"sigma": np.linspace(0.01, 0.03, 8)}, **FEW)),
        "sweep, by age": (
            sample_batch,
            lambda: swept(ages, {"beta": np.linspace(0.1, 0.3, 8)}, **few | {"paths": 2048}),
        ),
        "stationary": (law, lambda: se.stationary(sis, t_end=1, paths=2**17, devices=1)),
        "stationary, by age": (law, lambda: se.stationary(ages, **few)),
        "filter": (run_filter, lambda: likelihood(1.7)),
        "filter, by age": (run_filter, lambda: se.log_likelihood(ages, DATA, **by_age)),
        "filter's gradient": (run_filter, lambda: jax.grad(likelihood)(1.7)),
        "iterated filtering": ((iterated, "_pass", 2), _swarms),
        "posterior": ((target, "log_likelihoods", 3), _chains),
    }
    for name, (kernel, call) in calls.items():
        yield name, lambda kernel=kernel, call=call: [_caught(card, *kernel, call)]
    of_ages = ages.with_study({"beta": "uniform(0.1, 0.3)"}, {"top": "peak(sum(I))"})
    yield "study, by age", lambda: [study(card, of_ages)]
