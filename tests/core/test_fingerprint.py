"""Whatever decides an answer changes the fingerprint, and nothing else does."""

import copy
import dataclasses
import functools
import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._base.graphs import OpaqueError
from stochepi_jax._model.about import About
from stochepi_jax._model.fingerprint import fingerprint, fingerprint_of_function
from stochepi_jax._runtime import resuming


def times(k, name="I"):
    return lambda t, y, p: k * y[name]


def flows(k=1.0, target="S"):
    return {
        "infection": se.Flow("S", "I", lambda t, y, p: p.beta * p.contact * p.open * y.S * y.I),
        "recovery": se.Flow("I", target, lambda t, y, p: k * p.gamma * p.b * y.I + 0 * p.past),
    }


def definitions(k=1.0, of=1.0, lag=2.0):
    return {"contact": lambda t, y, p: k + 0 * t, "past": se.Delay(times(of), lag)}


def table(last=2.0, end=200):
    return se.Covariates({"time": [0, end], "open": [1.0, last]})


def noises(white=0.1, kind="ou", sigma=0.2, reversion=0.5):
    return {"beta": white, "gamma": se.Noise(kind, sigma, reversion)}


def regimes(rate=0.1, value=2.0):
    return se.Regimes([[0, rate], [1, 0]], {"b": [1.0, value]})


MODEL = {
    "drift": flows(),
    "diffusion": lambda t, y, p: {"B": {"I": 0.1 * y.I}},
    "parameters": {"beta": 0.5, "gamma": 0.2},
    "initial": {"S": lambda p: 5 * p.beta, "I": 1.0, "R": 0.0},
    "infected": ["I"],
    "signed": [],
    "ceilings": {"I": lambda p: 100 * p.beta},
    "define": definitions(),
    "covariates": table(),
    "noise": noises(),
    "demographic": None,
    "regimes": regimes(),
    "jumps": [se.Jump(0.1, {"I": times(0.5)})],
    "new_infections": ["infection"],
    "observe": {"cases": se.Law("negbin", times(1.0, "infection"), times(3.0))},
    "bounds": {"beta": (0, 1)},
    "calculus": "ito",
    "run": {},
}
OTHER_MODELS = {
    "drift": [flows(k=2.0), flows(target="R"), flows(target=None)],
    "diffusion": [None, lambda t, y, p: {"B": {"I": 0.1 * y.I + (t > 1e6)}}],
    "parameters": [{"beta": 0.5 + 1e-12, "gamma": 0.2}],
    "initial": [MODEL["initial"] | {"I": 2.0}, MODEL["initial"] | {"S": lambda p: 10 * p.beta**2}],
    "infected": [["I", "R"]],
    "signed": [["R"]],
    "ceilings": [{}, {"I": lambda p: 101 * p.beta}],
    "define": [definitions(k=2.0), definitions(of=2.0), definitions(lag=3.0)],
    "covariates": [table(last=3.0), table(end=201)],
    "noise": [noises(white=0.2), noises(kind="log-ou"), noises(sigma=0.3), noises(reversion=1)],
    "demographic": ["diffusion"],
    "regimes": [regimes(rate=9.0), regimes(value=3.0)],
    "jumps": [[], [se.Jump(0.2, {"I": times(0.5)})], [se.Jump(0.1, {"I": times(0.6)})]],
    "new_infections": [None, lambda t, y, p: {"I": p.beta * y.S * y.I}],
    "observe": [
        {"cases": se.Law("normal", times(1.0, "infection"), times(3.0))},
        {"cases": se.Law("negbin", times(0.5, "infection"), times(3.0))},
        {"cases": se.Law("negbin", times(1.0, "recovery"), times(3.0))},
        {"cases": se.Law("negbin", times(1.0, "infection"), times(4.0))},
        {"cases": se.Law("negbin", times(1.0, "infection"), times(3.0), floor=1e-9)},
        {"cases": "poisson(infection)"},
    ],
    "bounds": [{"beta": (0, 2)}],
    "calculus": ["stratonovich"],
    "events": [[se.Event(at=3, set={"I": 5})]],
    "stages": [{"infection": 2}],
    "run": [
        *({"t_start": 1}, {"t_end": 9}, {"dt": 0.5}, {"paths": 9}, {"solver": "euler"}),
        *({"time_unit": "week"}, {"t_start": "2021-01-01"}),
    ],
}
LABELS = {"name": "other", "about": About(title="other"), "claims": ()}
# A study adds these to its own checkpoint.
LABELS |= {"priors": {"beta": "uniform(0, 1)"}, "outcomes": {"top": "peak(I)"}}
LABELS |= {"scenarios": {"calm": {"beta": 0.1}}}


GROUPED = {"groups": {"age": ["young", "old"], "place": 2}, "over": {"rate": "age"}}


def grouped(rate=(1.0, 2.0), **changes):
    given = {"rate": np.array(rate)}, {"I": 5}
    own = GROUPED | {"infected": ["I"]} | changes
    return se.Model(lambda t, y, p: {"I": -p.rate.sum() * y.I}, None, *given, **own)


def build(**changes):
    arguments = MODEL | changes
    return se.Model.from_flows(arguments.pop("drift"), **arguments)


class Opened(Exception):
    """Stops a run when it would open its checkpoint."""


@pytest.fixture
def identity(monkeypatch, tmp_path):
    """What a run's checkpoint would be told apart by."""

    def stop(path, record, is_of_use):
        raise Opened(record)

    def call(run, *arguments, **options):
        with pytest.raises(Opened) as stopped:
            run(*arguments, **options, checkpoint=tmp_path / "unused")
        return stopped.value.args[0]

    monkeypatch.setattr(resuming, "open_checkpoint", stop)
    return call


def test_each_argument_of_a_model_changes_it():
    arguments = {*inspect.signature(se.Model.__init__).parameters} - {"self"}
    assert {*OTHER_MODELS, *LABELS, *GROUPED} == arguments
    usual = resuming.fingerprints_of(build(), {})
    assert resuming.fingerprints_of(build(**LABELS), {}) == usual
    for name, values in OTHER_MODELS.items():
        for place, value in enumerate(values):
            assert resuming.fingerprints_of(build(**{name: value}), {}) != usual, (name, place)


def test_groups_their_labels_and_each_entry_change_it():
    others = [
        grouped(groups={"age": ["old", "young"], "place": 2}),
        grouped(groups={"age": ["young", "old"], "place": 3}),
        grouped(over={"rate": "place"}),
        grouped(rate=(2.0, 1.0)),
    ]
    usual = resuming.fingerprints_of(grouped(), {})
    assert resuming.fingerprints_of(grouped(), {}) == usual
    assert all(resuming.fingerprints_of(other, {}) != usual for other in others)


def test_splitting_by_a_group_changes_it(identity):
    found = [identity(se.simulate, grouped(), by=by) for by in (None, "age", "place")]
    assert found[0] != found[1] != found[2]


def with_each_field_changed(thing, path=""):
    """Pairs of a field's path, and the whole with another value there. It goes to any depth."""
    if dataclasses.is_dataclass(thing) or isinstance(thing, se.Covariates):
        for name in vars(thing):
            inner = f"{path}.{name}"
            for where, value in [
                (inner, "other"),
                *with_each_field_changed(vars(thing)[name], inner),
            ]:
                other = copy.copy(thing)
                vars(other)[name] = value
                yield where, other
    elif isinstance(thing, tuple):
        for place, item in enumerate(thing):
            for where, value in [
                (f"{path}[{place}]", "other"),
                *with_each_field_changed(item, path),
            ]:
                yield where, (*thing[:place], value, *thing[place + 1 :])


def test_each_field_of_a_model_and_of_its_parts_and_laws_changes_it(monkeypatch):
    """A new field is reached by itself. One that is left out on purpose must be listed here."""
    model = build()
    # Each function is traced once, and not for each of the hundreds of changes.
    module = inspect.getmodule(fingerprint)
    monkeypatch.setattr(module, "_of_quantity", functools.cache(module._of_quantity))
    usual = fingerprint(model, model.equations)
    changed = list(with_each_field_changed(model))
    assert {".observe.floor", ".equations.regimes.switching", ".run.dt"} <= dict(changed).keys()
    unseen = {path for path, other in changed if fingerprint(other, model.equations) == usual}
    unseen = {path for path in unseen if not path.startswith(".design")}
    assert unseen == {".equations.mark", ".equations.fixed_outflows"}


RUN = {
    "t_start": 1,
    "t_end": 3,
    "dt": 0.002,
    "paths": 512,
    "seed": 1,
    "solver": diffrax.Heun(),
    "track": ["infection"],
    "float64": True,
}
SPEED_ONLY = {"tile": 256, "devices": 1, "progress": print}
DATA = se.Data(np.arange(1.0, 5), {"cases": np.array([1.0, 2, 3, 4])})
SWEEP = {"function": "extinction", "vary": {"beta": [1.0, 2.0]}}
FIT = {"data": DATA, "free": ["beta"], "observe": {"cases": "poisson(infection)"}}


@pytest.mark.parametrize(
    ("run", "usual", "others"),
    [
        (
            se.simulate,
            {},
            RUN | {"tolerance": 0.1, "saves": 3, "keep": 1, "per_path": True, "antithetic": True},
        ),
        (
            se.extinction_probability,
            {},
            RUN | {"level": 0.5, "gradient": ["beta"], "tolerance": 0.1, "method": "plain"},
        ),
        (
            se.sweep,
            SWEEP,
            RUN
            | {"function": "stationary", "vary": {"beta": [1.0, 3.0]}}
            | {"tolerance": 0.1, "level": 0.5, "method": "plain"},
        ),
        (
            se.fit,
            FIT,
            {name: RUN[name] for name in ("dt", "seed", "solver", "float64")}
            | {"data": se.Data(DATA.time, {"cases": DATA.time + 1}), "free": ["gamma"]}
            | {"observe": {"cases": "poisson(2*infection)"}, "particles": 64, "t_start": -1}
            | {"starts": 3},
        ),
    ],
    ids=["simulate", "extinction", "sweep", "fit"],
)
def test_each_setting_changes_it(identity, run, usual, others):
    shared = inspect.signature(run).parameters
    # A profile's work has keys of its own, and a mean time, a sweep of R0 and a fit's states none.
    # `by` needs groups, and is tested above, and a posterior below.
    assert {*shared} - {
        *["track", "posterior", "priors", "draws", "chains", "sampler"] * (run is se.fit),
        "by",
        "model",
        "checkpoint",
        "profile",
        "mean_time",
        "new_infections",
        *SPEED_ONLY,
    } == {*others}
    usual = usual | {"model": se.models.sir()}
    record = identity(run, **usual)
    for name, value in others.items():
        assert identity(run, **usual | {name: value}) != record, name
    assert identity(run, **usual, **{k: x for k, x in SPEED_ONLY.items() if k in shared}) == record


def test_each_setting_of_a_posterior_changes_it(identity):
    usual = FIT | {"model": se.models.sir(), "posterior": True, "priors": {"beta": "uniform(0, 9)"}}
    record = identity(se.fit, **usual)
    assert record != identity(se.fit, model=se.models.sir(), **FIT)
    for other in ({"priors": {"beta": "uniform(0, 8)"}}, {"chains": 3}, {"sampler": "metropolis"}):
        assert identity(se.fit, **usual | other) != record
    # More draws go on from the blocks that were kept.
    assert identity(se.fit, **usual, draws=500) == record


def test_each_field_of_the_data_changes_it(identity):
    others = {
        "time": DATA.time + 0.5,
        "values": {"cases": np.array([1.0, 2, np.nan, 4])},
        "edges": np.array([0.5, 1, 2, 3, 4]),
        "opens_with_total": True,
    }
    assert {*others, "notes"} == {field.name for field in dataclasses.fields(se.Data)}
    usual = FIT | {"model": se.models.sir(), "t_start": -1}
    record = identity(se.fit, **usual)
    for name, value in others.items():
        data = dataclasses.replace(DATA, **{name: value})
        assert identity(se.fit, **usual | {"data": data}) != record, name


def with_own_slope(k):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (x[0], k * dx[0]))
    return function


def with_own_cotangent(k):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, dy: (k * dy,))
    return function


def long_array(k):
    return np.r_[np.zeros(5000), k, np.zeros(5000)]


@pytest.mark.parametrize(
    "make",
    [
        lambda k: jax.jit(lambda x: jax.jit(lambda z: (z * long_array(k)).sum())(x)),
        lambda k: lambda x: jax.lax.scan(lambda c, _: (c + jnp.sum(long_array(k)), 0), x, length=2),
        lambda k: lambda x: jax.lax.cond(x > 1e9, lambda: x * jnp.array([k, 1])[0], lambda: x),
        lambda k: jax.checkpoint(lambda x: x * jnp.array([k, 1]).sum()),
        lambda k: lambda x: x * jax.random.normal(jax.random.key(int(k))),
        lambda k: lambda x: x * (1 + k * 1e-15),
        lambda k: functools.partial(jnp.interp, xp=np.array([0, 1.0]), fp=np.array([0, k])),
        with_own_slope,
        with_own_cotangent,
    ],
)
def test_a_function_counts_for_what_it_holds_at_any_depth(make):
    one, again, other = (fingerprint_of_function(make(k), 0.0) for k in (1.0, 1.0, 2.0))
    assert one == again != other


def test_a_call_back_to_python_has_none():
    with pytest.raises(OpaqueError):
        fingerprint_of_function(lambda x: jax.pure_callback(np.sin, x, x), 0.0)
