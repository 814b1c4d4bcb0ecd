import jax
import numpy as np
import pytest
from scipy import integrate, stats

import stochepi_jax as se
from tests.support import assert_mean, ignore_accuracy

DECAY = """
infected = ["I"]
parameters = { day = 2.3, dose = 3, share = 0.4 }
initial = { I = 10, R = 0 }
flows = { recovery = "I -> R: 0.5*I" }
run = { t_end = 6, dt = 0.07, paths = 2 }
"""
LOCKDOWN = """
infected = ["I"]
parameters = { level = 100 }
initial = { S = 9990, I = 10, closed = 0 }
run = { t_end = 200, dt = 0.1, paths = 2 }

[flows]
infection = "S -> I: 0.4*(1 - 0.7*closed)*S*I/10000"
recovery = "I -> : 0.2*I"

[[event]]
when = "I > level"
set = { closed = 1 }

[[event]]
when = "I < 30"
set = { closed = 0 }
"""
PULSES = """
infected = ["I"]
parameters = { mu = 0.02, beta = 400, gamma = 26, p = 0.6, T = 2, found = 0 }
initial = { S = 0.07, I = 0.0005, R = 0.9295 }
run = { t_end = 10, dt = 0.002 }

[flows]
birth = "-> S: mu"
infection = "S -> I: beta*S*I"
recovery = "I -> R: gamma*I"
death_S = "S -> : mu*S"
death_I = "I -> : mu*I"
death_R = "R -> : mu*R"

[[event]]
every = "T"
change = { S = "-p*S", I = "-found*I", R = "p*S + found*I" }
"""
pytestmark = pytest.mark.filterwarnings("ignore::stochepi_jax.ModelWarning")


def event(**keys):
    return "\n[[event]]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items())


def decayed(t, doses):
    return 10 * np.exp(-t / 2) + sum(x * np.exp(-(t - at) / 2) * (t >= at) for at, x in doses)


def lockdown_by_scipy(level=100):
    t, y, closed = 0, [9990, 10], 0
    while t < 200:

        def slope(t, y, closed=closed):
            cases = 0.4 * (1 - 0.7 * closed) * y[0] * y[1] / 1e4
            return -cases, cases - 0.2 * y[1]

        def crossing(t, y, closed=closed):
            return 30 - y[1] if closed else y[1] - level

        crossing.terminal, crossing.direction = True, 1
        part = integrate.solve_ivp(slope, (t, 200), y, events=crossing, rtol=1e-11, atol=1e-11)
        t, y, closed = part.t[-1], part.y[:, -1], 1 - closed
    return y


def test_times_are_met_and_the_state_at_an_event_is_that_after_it(load):
    text = DECAY + event(at='[0, "day", 3, 6]', change='{ I = "dose" }')
    text += event(at=1, every=1.5, until=4, change="{ I = 1 }")
    run = se.simulate(load(text), saves=7)
    doses = [(0, 3), (2.3, 3), (3, 3), (6, 3), (1, 1), (2.5, 1), (4, 1)]
    np.testing.assert_allclose(run.mean["I"], decayed(run.t, doses), rtol=5e-4)


@pytest.mark.slow
def test_events_that_coincide_act_in_their_order_and_an_overdraft_is_counted(load):
    text = DECAY + event(at=6, set="{ I = 4, R = 0 }") + event(every=3, change='{ I = "I" }')
    text += event(at=6, change="{ I = -20, R = 20 }")
    with pytest.warns(se.AccuracyWarning, match="2 of 2 paths an event asked for more"):
        run = se.simulate(load(text), saves=2)
    assert (run.mean["I"][-1], run.mean["R"][-1]) == pytest.approx((0, 8))
    assert run.record["overdrawn_paths"] == 2


@pytest.mark.slow
def test_dates_and_tables(load, tmp_path):
    (tmp_path / "doses.csv").write_text("Date;Amount\n03.01.2021;1,5\n13.01.2021;9\n05.01.2021;2\n")
    text = DECAY + event(file='"doses.csv"', change='{ I = "amount" }')
    model = load(text + event(at="2021-01-06", change="{ I = 4 }"))
    with pytest.raises(se.InputError, match="the events have dates"):
        se.simulate(model)
    run = se.simulate(model, t_start="2021-01-01", saves=7)
    np.testing.assert_allclose(run.mean["I"], decayed(run.t, [(2, 1.5), (4, 2), (5, 4)]), rtol=5e-4)


@pytest.mark.slow
def test_a_thousand_events_share_one_action(load):
    doses = [(k * 0.0059, 1 + k % 7) for k in range(1, 1001)]
    model = load(DECAY + "".join(event(at=at, change=f'{{ I = "{x}*dose/3" }}') for at, x in doses))
    assert len(model.equations.actions) == 1
    assert se.simulate(model, saves=2).mean["I"][-1] == pytest.approx(decayed(6, doses), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_gradients_in_an_events_time_and_size(mode):
    idle = {f"x{k}": 0.0 for k in range(6 * (mode == "reverse"))}
    model = se.Model(
        lambda t, y, p: {"I": -(0.5 + sum(p[name] for name in idle)) * y.I},
        parameters={"day": 2.3, "dose": 3.0, **idle},
        initial={"I": 10},
        events=[se.Event(at="day", change={"I": "dose"})],
    )

    def last(p):
        own = {"t_end": 6, "dt": 0.05, "paths": 2}
        return se.expectation(model.with_parameters(p), lambda y: y.I, **own).value

    slopes, left = jax.grad(last)(dict(model.parameters)), np.exp(-3.7 / 2)
    assert (slopes["day"], slopes["dose"]) == pytest.approx((1.5 * left, left), rel=2e-3)


@pytest.mark.slow
def test_each_path_may_have_its_own_time(load):
    model = load(DECAY + event(at='"day"', change='{ I = "dose" }'))
    found = se.study(model, priors={"day": "uniform(1, 5)"}, outcomes={"I": "final(I)"}, paths=1024)
    truth = 10 * np.exp(-3) + 1.5 * (np.exp(-0.5) - np.exp(-2.5))
    assert found.outcomes["baseline"]["I"]["mean"].value == pytest.approx(truth, rel=1e-3)


@pytest.mark.slow
def test_a_lockdown_that_follows_prevalence_is_scipys(load):
    model = load(LOCKDOWN)
    run = se.simulate(model, saves=2)
    np.testing.assert_allclose([run.mean[x][-1] for x in "SI"], lockdown_by_scipy(), rtol=1e-3)
    found = se.study(model, outcomes={"S": "final(S)", "top": "peak(I)"}, gradient=["level"])
    slope = (lockdown_by_scipy(100.01)[0] - lockdown_by_scipy(99.99)[0]) / 0.02
    assert found.gradient["S"]["level"].value == pytest.approx(slope, rel=0.02)
    assert found.outcomes["baseline"]["top"]["mean"].value == pytest.approx(100, rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_a_level_that_noise_passes_between_steps_counts():
    model = se.Model(
        lambda t, y, p: {"X": 0.0},
        lambda t, y, p: {"B": {"X": 1.0}},
        initial={"X": 0, "passed": 0},
        signed=["X"],
        events=[se.Event(when=lambda t, y, p: y.X > 1, set={"passed": 1})],
    )
    assert_mean(se.simulate(model, t_end=1, dt=0.02, paths=2**17), "passed", 2 * stats.norm.sf(1))


@pytest.mark.slow
def test_a_test_that_holds_at_the_start_has_not_turned_true(load):
    with pytest.warns(se.AccuracyWarning, match="event 1 holds at the start"):
        run = se.simulate(load(LOCKDOWN).with_initial(I=200), t_end=5)
    assert not run.mean["closed"].any()


@pytest.mark.slow
def test_each_place_may_close_by_itself(load):
    run = se.simulate(
        load("""
        groups = { place = ["north", "south"] }
        parameters = { r = { over = "place", value = [1, 0.5] } }
        initial = { I = 1, closed = { over = "place", value = 0 } }
        equations = { dI = "r*(1 - closed)*I dt" }
        event = [{ when = "I > 5", over = "place", set = { closed = 1 } }]
        """),
        **{"t_end": 2.5, "dt": 0.02, "paths": 2, "by": "place"},
    )
    found = [run.mean[name][-1] for name in ("I[north]", "I[south]", "closed")]
    assert found == pytest.approx([5, np.exp(1.25), 1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "exact"])
def test_in_whole_people_a_share_is_drawn(load, solver):
    model = load("""
        demographic = "counts"
        initial = { S = 1000, V = 0, D = 0, N = 0, contact = 1 }
        flows = { a = "S -> V: 0*S", b = "D -> N: 0*D" }
        [[event]]
        at = 1
        change = { S = "-0.3*S", V = "0.2*S", D = "0.1*S", N = 7 }
        set = { contact = 0.25 }
    """)
    run = se.simulate(model, t_end=2, dt=0.5, paths=8192, keep=100, solver=solver)
    for name, share in (("S", 0.7), ("V", 0.2), ("D", 0.1)):
        assert_mean(run, name, 1000 * share)
        assert run.sd[name][-1] == pytest.approx((1000 * share * (1 - share)) ** 0.5, rel=0.04)
    assert (sum(run.kept[name] for name in "SVD") == 1000).all()
    assert (run.mean["N"][-1], run.sd["N"][-1], run.mean["contact"][-1]) == (7, 0, 0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize("found", [0, 0.5])
def test_pulse_vaccination_has_its_threshold(load, found):
    # Shulgin, Stone and Agur (1998): the mean of S over a period.
    grown = np.expm1(0.02 * 2)
    mean = 1 - 0.6 * grown / (0.02 * 2 * (0.6 + grown))
    loss = 26.02 - np.log(1 - found) / 2
    result = se.threshold(load(PULSES).with_parameters(found=found))
    assert result.r0 == pytest.approx(400 * mean / loss, rel=1e-4)
    assert result.lyapunov.value == pytest.approx(400 * mean - loss, abs=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_other_events_are_left_out_of_the_threshold_with_a_note(load):
    result = se.threshold(load(LOCKDOWN + event(at=30, change="{ I = 1 }")))
    assert (result.r0, result.lyapunov.value) == pytest.approx((1.998, 0.1996))
    assert any("leave out the events" in note for note in result.record["notes"])
    with pytest.raises(se.InputError, match="event 3 can come with no infection"):
        se.r0(load(LOCKDOWN + event(when='"S > 5000"', change="{ S = -1 }")))


@pytest.mark.slow
def test_a_fit_finds_an_events_time_and_keeps_its_table(load, tmp_path):
    (tmp_path / "doses.csv").write_text("time,amount\n4.5,2\n")
    text = DECAY + event(at='"day"', change='{ I = "dose" }')
    model = load(text + event(file='"doses.csv"', change='{ I = "amount" }'))
    t = np.arange(1.0, 7)
    data = {"t": t, "x": decayed(t, [(2.6, 3), (4.5, 2)])}
    found = se.fit(model, data, ["day"], observe={"x": "normal(I, 0.05)"})
    assert found.parameters["day"].value == pytest.approx(2.6, abs=2e-3)
    found.save(tmp_path / "fit.nc")
    (tmp_path / "doses.csv").unlink()
    assert se.load_model(tmp_path / "fit.nc").equations.timetable == model.equations.timetable


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"change": "{ I = 1 }"}, "needs its times"),
        ({"at": 1}, "needs change"),
        ({"at": 1, "when": '"I > 1"', "change": "{ I = 1 }"}, "put the time in the test"),
        ({"at": 1, "change": "{ J = 1 }"}, "J has no initial value"),
        ({"at": 1, "change": "{ I = 1 }", "set": "{ I = 2 }"}, "both changed and set"),
        ({"every": 0, "change": "{ I = 1 }"}, "every is 0"),
        ({"at": '"I"', "change": "{ I = 1 }"}, "parameters alone"),
        ({"when": 30, "change": "{ I = 1 }"}, "for a time, write at"),
        ({"when": '"I == 5"', "change": "{ I = 1 }"}, "write >= or <="),
        ({"at": 1, "change": '"I + 1"'}, "write change = "),
        ({"time": 1, "change": "{ I = 1 }"}, "unknown key 'time'"),
    ],
)
def test_mistakes_are_named(load, keys, message):
    with pytest.raises(se.InputError, match=message):
        load(DECAY + event(**keys))


def test_models_shows_what_was_read_from_an_events_table(stochepi, tmp_path):
    (tmp_path / "doses.csv").write_text('date,doses\n15/01/2024,120\n13/02/2024,"1,500.5"\n')
    (tmp_path / "m.toml").write_text(
        'initial = { S = 9000 }\nequations = { dS = "0 dt" }\nrun = { t_start = 2024-01-01 }\n'
        '[[event]]\nfile = "doses.csv"\nchange = { S = "-doses" }\n'
    )
    assert "S at 2024-01-15, 2024-02-13 (doses totals 1620.5)" in stochepi("models m.toml").out


@pytest.mark.parametrize(
    "change",
    [
        'S = "-0.2*S", R = "-0.2*R", I = "0.01*(S + R)", V = "0.19*(S + R)"',
        'S = "-0.3*S*S/(S + I)", V = "0.29*S*S/(S + I)", R = "0.01*S*S/(S + I)"',
    ],
)
@pytest.mark.slow
def test_an_event_among_many_whole_people_loses_nobody_in_float32(load, change):
    model = load(f"""
demographic = "counts"
initial = {{ S = 900001, I = 50003, R = 7, V = 0 }}
flows = {{ waning = "V -> S: 0.5*V", recovery = "I -> R: 0.2*I" }}
event = [{{ every = 0.5, change = {{ {change} }} }}]
""")
    run = se.simulate(model, t_end=5, dt=0.1, paths=256, keep=256, solver="euler", float64=False)
    assert (sum(run.kept[name] for name in "SIRV") == 950_011).all()
