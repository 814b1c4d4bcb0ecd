"""What XLA makes of our kernels, and how often it is asked to."""

import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import monitoring

import stochepi_jax as se
from stochepi_jax._base import kernels, xla
from stochepi_jax._montecarlo.ensemble.trajectories import Program, trajectories
from stochepi_jax._montecarlo.plan import Plan
from stochepi_jax._solve.random.normals import Stream
from tests.support import ignore_accuracy


@pytest.fixture
def compilations():
    names = []

    def listen(event, seconds, **details):
        names.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))

    monitoring.register_event_duration_secs_listener(listen)
    yield names
    monitoring.unregister_event_duration_listener(listen)


@pytest.mark.heavy
@pytest.mark.parametrize("in_a_users_jit", [False, True])
def test_a_large_step_is_vectorised(in_a_users_jit, tmp_path):
    plan = Plan.of(se.load_model(Path(__file__).with_name("eight_compartments.toml")), {}, None)
    program = Program.whole(plan.but(scheme=plan.scheme.on(plan.equations).without_guards()), 1024)
    kernel = jax.jit(trajectories, static_argnums=0) if in_a_users_jit else trajectories
    lowered = kernel.lower(program, plan.inputs(), Stream.of(0))
    with xla.outside_jax_cache():
        lowered.compile({"xla_dump_to": str(tmp_path)})
    codes = [x.read_text() for x in tmp_path.glob("*ir-with-opt.ll")]
    steps = [code for code in codes if code.count("fmul ") > 50]
    assert steps
    assert all(len(re.findall(r"fmul [a-z ]*<\d+ x ", code)) > 25 for code in steps)


def test_closures_that_differ_in_their_numbers_share_their_code(compilations):
    def run(scale, table, power=2):
        def closure(x):
            return {"y": jnp.where(x > scale, x**power, jnp.asarray(table)) * scale, "scale": scale}

        x = np.arange(3.0)
        found = kernels.call_compiled(closure, x)
        np.testing.assert_allclose(found["y"], np.where(x > scale, x**power, table) * scale)
        assert found["scale"] == scale

    run(0.5, np.array([5.0, 6, 7]))
    compilations.clear()
    run(1.5, np.array([8.0, 9, 10]))
    assert compilations == []
    run(1.5, np.array([8.0, 9, 10]), power=3)
    assert len(compilations) == 1


def test_numbers_deep_in_a_closure_are_not_mistaken_for_earlier_ones():
    def in_a_loop(rate):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * rate, x)

    def in_a_jit(rate):
        return lambda x: jax.jit(lambda y: y * rate**3)(x)

    def by_callback(rate):
        return lambda x: jax.pure_callback(lambda y: y * np.float32(rate**3), x, x)

    for make in (in_a_loop, in_a_jit, by_callback):
        assert [kernels.call_compiled(make(x), np.float32(1)) for x in (2.0, 3.0)] == [8, 27]


def test_a_closure_that_cannot_be_hashed_works_under_jit():
    double = eqx.filter_vmap(lambda x: {"y": 2 * x}, out_axes={"y": 0})
    found = jax.jit(lambda x: kernels.call_compiled(double, x))(np.arange(3.0))
    np.testing.assert_array_equal(found["y"], [0, 2, 4])


def test_a_closure_around_traced_numbers_keeps_its_own_derivative():
    def with_slope(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda change, *_: slope * change)
        return jax.grad(lambda a: kernels.call_compiled(lambda x: x * identity(a), 1.0))(2.0)

    assert (with_slope(3.0), with_slope(5.0)) == (3, 5)


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("count", [2, 7], ids=["forward", "reverse"])
def test_a_gradient_at_other_parameters_compiles_nothing(compilations, count):
    def slopes(sigma):
        model = se.models.siqs(sigma=sigma)
        names = list(dict.fromkeys(["beta", "sigma", *model.parameters]))[:count]
        found = se.lyapunov(model, gradient=names, t_end=100, dt=0.1).gradient
        return found["beta"].value, found["sigma"].value

    slopes(0.1)
    compilations.clear()
    # The exponent is beta h - (sigma h)²/2, less the losses.
    h, by_sigma = slopes(0.2)
    assert by_sigma == pytest.approx(-0.2 * h**2, rel=1e-4)
    assert compilations == []
