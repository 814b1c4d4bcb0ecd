import jax
import numpy as np
import pytest

import stochepi_jax as se
from stochepi_jax._deterministic.conservation import conserved_totals
from stochepi_jax._io.examples import example_text
from tests.support import assert_mean, coefficients, ignore_accuracy

COMPETING = """
[parameters]
beta = 3
fast = 40
slow = 25
sigma = 2
[initial]
S = 0.9
I = 0.1
R = 0
D = 0
[flows]
infection = "S -> I: beta*S*I"
recovery = "I -> R: fast*I"
death = "I -> D: slow*I"
waning = "R -> S: R"
[noise]
beta = "sigma"
"""


@pytest.mark.heavy
@pytest.mark.filterwarnings(ignore_accuracy)
def test_competing_exits_neither_overdraw_nor_leak(load):
    options = {"t_end": 2, "dt": 0.1, "paths": 256, "keep": 256, "float64": True}
    run = se.simulate(load(COMPETING), **options, track=["infection", "recovery", "death"])
    kept = run.kept
    assert run.out_of_domain_paths == run.failed_paths == 0
    assert kept.I.min() > 0
    np.testing.assert_allclose(kept.S + kept.I + kept.R + kept.D, 1, atol=1e-13)
    np.testing.assert_allclose(
        kept.I, 0.1 + kept.infection - kept.recovery - kept.death, atol=1e-13
    )
    np.testing.assert_allclose(kept.death / 25, kept.recovery / 40, atol=1e-13)


@pytest.mark.parametrize(("calculus", "growth"), [("ito", 0.1), ("Stratonovich", 0.1 + 0.5**2 / 2)])
@pytest.mark.parametrize(
    "body", ['[equations]\ndI = "r*I dt + s*I dW"', '[flows]\nf = "-> I: r*I"\n[noise]\nr = "s"']
)
def test_geometric_brownian_motion_in_both_readings(load, calculus, growth, body):
    model = load(
        f'calculus = "{calculus}"\n[parameters]\nr = 0.1\ns = 0.5\n[initial]\nI = 1\n{body}'
    )
    assert_mean(se.simulate(model, t_end=2, paths=16_000), "I", np.exp(2 * growth))


def clock(load, rate):
    return load(f'[parameters]\nc = 1.234\n[initial]\nX = 0\n[equations]\ndX = "({rate}) dt"')


@pytest.mark.parametrize("solver", ["auto", "euler"])
@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("t > c", 10 - 1.234),
        ("c*(t > 5) + (t <= 2)", 5 * 1.234 + 2),
        ("where(c < t < c + 0.001, 1000, 0)", 1),
        ("floor(t/c)", 1.234 * 28 + 8 * (10 - 8 * 1.234)),
        ("c*(mod(t, 0.3) < 0.0001)", 1.234 * 34e-4),
        ("c*(sin(t) > 0)", 1.234 * 2 * np.pi),
    ],
)
def test_a_step_change_takes_effect_at_its_time(load, solver, rate, integral):
    run = se.simulate(clock(load, rate), t_end=10, dt=0.5, paths=256, solver=solver, float64=True)
    assert run.mean.X[-1] == pytest.approx(integral, rel=1e-9)


def test_noise_is_right_across_a_step_change(load):
    model = load('signed = ["X"]\n[initial]\nX = 0\n[equations]\ndX = "where(t > 0.8, 3, 1) dB"')
    run = se.simulate(model, t_end=1, dt=0.5, paths=16_000)
    assert run.sd.X[-1] ** 2 == pytest.approx(0.8 + 9 * 0.2, rel=4 * (2 / 16_000) ** 0.5)
    assert abs(run.step_error.X[-1]) < 1e-12


COVARIATES = '[covariates]\nfile = "c.csv"\n[initial]\nX = 0\n[equations]\ndX = "u dt"\n'


@pytest.mark.parametrize(
    "table",
    [
        b"time,u\n0,0\n1.5,3\n1.5,1\n4,1\n",
        b"\xef\xbb\xbfTime ; U ; note\r\n0;0;a\r\n1,5;3;b\r\n1,5;1;c\r\n4;1;d\r\n\r\n",
        b"Contacts, by day\n\ntime,u\n4,1\n2,NA\n1.5,1\n1.5,3\n0,0\nSource: a survey\n",
        "time\tu\n0\t0\n1.5\t3\n1.5\t1\n4\t1\n".encode("utf-16"),
    ],
)
def test_covariates_are_interpolated_and_may_step(load, tmp_path, table):
    (tmp_path / "c.csv").write_bytes(table)
    run = se.simulate(load(COVARIATES), t_end=4, dt=1, paths=256, track=["u"], float64=True)
    np.testing.assert_allclose(run.mean.X, [0, 1, 2.75, 3.75, 4.75], 1e-12)
    np.testing.assert_allclose(run.mean.u, [0, 2, 1, 1, 1], 1e-12)


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ("time,u\n0,0\n3,1\n", "the covariates run from t = 0 to 3, and this run from 0 to 4"),
        ("time,u\n0,0\n4,high\n", "line 3: 'high' in column 'u' is not a number"),
        ("time;u\n0;0\n4;1,234\n", "'1,234' could be 1234 or 1.234; state the decimal mark"),
        ("time,u\n0,0\n#REF!,5\n4,1\n", "line 3: '#REF!' in 'time' is not a time"),
        ("v,u\n0,0\n4,1\n", r"name the column with \[covariates\] time ="),
        ("time,u\n0,\n4,1\n", "no value at t = 0"),
    ],
)
def test_bad_covariates(load, tmp_path, table, expected):
    (tmp_path / "c.csv").write_text(table)
    with pytest.raises(se.InputError, match=expected):
        se.simulate(load(COVARIATES), t_end=4)


def test_a_file_is_differentiable(load):
    model = load(COMPETING)

    def rate(beta):
        changed = model.with_parameters(beta=beta)
        return changed.equations.drift(0.0, changed.start(), dict(changed.parameters))["I"]

    assert jax.grad(rate)(3.0) == pytest.approx(0.9 * 0.1)


def test_conserved_totals(load):
    assert conserved_totals(load(COMPETING)) == [dict.fromkeys("SIRD", 1)]
    assert conserved_totals(se.models.siqs()) == []
    leaky = load(COMPETING.replace("I -> D: slow*I", 'I -> D: slow*I"\nleak = "D -> : 1e-7*D'))
    assert conserved_totals(leaky) == []
    two = '[initial]\nA = 1\nB = 1\nC = 1\nD = 1\n[equations]\ndA = "-2*A dt"\ndB = "A dt"\n'
    assert conserved_totals(load(two + 'dC = "C dB"\ndD = "-C dB"')) == [
        {"A": 1, "B": 2},
        {"C": 1, "D": 1},
    ]


def test_python_says_what_a_file_says(load):
    model = se.Model.from_flows(
        {
            "infection": se.Flow("S", "I", lambda t, y, p: p.force * y.S),
            "recovery": se.Flow("I", None, lambda t, y, p: 2 * y.I),
        },
        {"beta": 3.0},
        {"S": 5.0, "I": 7.0},
        define={"force": lambda t, y, p: p.beta * p.season * y.I},
        covariates=se.Covariates({"time": [0, 1], "season": [0, 10]}),
        noise={"beta": 0.1},
    )
    np.testing.assert_allclose(coefficients(model, t=0.2), [[-210, 196], [-7, 7]])


def test_media_coverage_of_zero_is_the_papers_model(load):
    media = load(example_text("media"))
    np.testing.assert_allclose(
        coefficients(media.with_parameters(reduction=0)), coefficients(se.models.siqs())
    )


def test_sir_reaches_its_final_size():
    run = se.simulate(se.models.sir(sigma=0), t_end=100, paths=1, track=["infection"], float64=True)
    total = run.mean.infection[-1]
    assert np.log(762 / (762 - total)) == pytest.approx(3.4 * (total + 1) / 763, rel=1e-4)


@pytest.mark.slow
def test_a_large_model_is_summarised_like_a_small_one(load):
    names = [f"X{index}" for index in range(32)]
    start = "\n".join(f"{name} = {index + 1}" for index, name in enumerate(names))
    growth = "\n".join(f'd{name} = "0.3*{name} dB"' for name in names)
    model = load(f"[initial]\n{start}\n[equations]\n{growth}")
    run = se.simulate(model, t_end=1, dt=0.02, paths=20_000, saves=2, keep=20_000)
    assert_mean(run, "X31", 32)
    assert run.mean.X31[-1] == pytest.approx(run.kept.X31[:, -1].mean())
    assert run.quantile(0.9).X7[-1] == pytest.approx(np.quantile(run.kept.X7[:, -1], 0.9), 1e-3)
