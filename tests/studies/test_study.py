import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import integrate, stats

import stochepi_jax as se
from stochepi_jax._io.examples import example_text
from stochepi_jax._io.results import to_json
from stochepi_jax._study import kernel
from tests.references import gbm_reaches
from tests.studies import cases
from tests.support import assert_estimates, gbm, ignore_accuracy

RUN = {"t_end": 1, "dt": 0.02}
GROWTH = gbm(
    0.5,
    0.3,
    run=RUN,
    bounds={"r": (-9, 9)},
    priors={"r": "normal(0.5, 0.2)"},
    outcomes={"log": "log(final(I))", "end": "final(I)", "doubled": "final(I) > 2"},
    scenarios={"calm": {"s": 0.1}, "slow": {"r": "r - 0.3"}, "known": {"r": 0.5}},
)
# The mean and the sd of log I, which is normal.
LAWS = {
    "baseline": (0.455, np.hypot(0.2, 0.3)),
    "calm": (0.495, np.hypot(0.2, 0.1)),
    "slow": (0.155, np.hypot(0.2, 0.3)),
    "known": (0.455, 0.3),
}


def assert_holds(estimate, truth):
    """Within its interval, made twice as wide."""
    middle, half = (estimate.low + estimate.high) / 2, (estimate.high - estimate.low) / 2
    assert abs(truth - middle) <= 2 * half, (estimate, truth)


@pytest.fixture(scope="module")
def growth():
    return se.study(GROWTH, paths=2**15, sensitivity=True)


@pytest.mark.parametrize("scenario", LAWS)
def test_summaries_are_those_of_the_lognormal_law(growth, scenario):
    law, found = stats.norm(*LAWS[scenario]), growth.outcomes[scenario]
    assert_holds(found["log"]["mean"], law.mean())
    assert_holds(found["end"]["mean"], np.exp(law.mean() + law.var() / 2))
    assert_holds(found["doubled"]["mean"], law.sf(np.log(2)))
    assert found["log"]["sd"] == pytest.approx(law.std(), rel=0.015)
    for level, value in found["log"]["quantiles"].items():
        low, high = (found["log"][f"quantiles_{end}"][level] for end in ("low", "high"))
        assert abs(value - law.ppf(float(level))) < high - low < 0.03


def test_differences_are_paired(growth):
    slow = growth.differences["slow"]["log"]
    assert slow.value == pytest.approx(-0.3, abs=1e-4)
    assert slow.stderr < growth.outcomes["slow"]["log"]["mean"].stderr / 100
    assert_holds(growth.differences["calm"]["log"], 0.04)


def test_chance_has_the_share_that_the_priors_leave(growth):
    for index in growth.sensitivity["log"]["r"].values():
        assert_holds(index, 4 / 13)
    assert_holds(growth.chance["log"], 9 / 13)


def test_a_study_is_saved_and_drawn(growth, tmp_path):
    for name in ("s.nc", "s.csv"):
        growth.save(tmp_path / name)
    loaded, table = se.load_result(tmp_path / "s.nc"), pd.read_csv(tmp_path / "s.csv")
    assert (to_json(loaded.to_dict()), repr(loaded)) == (to_json(growth.to_dict()), repr(growth))
    row = table.query("scenario == 'calm' and outcome == 'log' and statistic == 'difference'")
    assert row.value.item() == pytest.approx(growth.differences["calm"]["log"].value)
    assert len(loaded.plot().axes) == 9
    pyplot.close("all")


def test_more_scenarios_compile_nothing(growth, monkeypatch):
    monkeypatch.setattr(kernel, "run_paths", None)
    found = se.study(GROWTH, scenarios={f"s{k}": {"s": k / 20} for k in range(5)}, paths=2**15)
    assert len(found.differences) == 8


def test_the_table_has_each_path_in_each_scenario(growth, tmp_path):
    found = se.study(GROWTH, paths=2500, per_path=tmp_path / "paths.csv")
    table = pd.read_csv(tmp_path / "paths.csv").set_index(["scenario", "path"]).sort_index()
    assert (len(table), [x.name for x in tmp_path.iterdir()]) == (10_000, ["paths.csv"])
    np.testing.assert_allclose(table.r["slow"], table.r["baseline"] - 0.3, atol=1e-12)
    assert (table.r["known"] == 0.5).all()
    own = found.outcomes["calm"]["end"]
    assert table.end["calm"].mean() == pytest.approx(own["mean"].value, rel=1e-12)
    assert table.end["calm"].std() == pytest.approx(own["sd"], rel=1e-9)
    assert table.end["calm"].quantile(0.95) == pytest.approx(own["quantiles"]["0.95"], rel=1e-9)


def test_a_table_of_draws_takes_the_place_of_a_prior(growth):
    found = se.study(GROWTH, draws={"r": [0.1, 0.9], "weight": [3, 1], "lp__": [0, 0]}, paths=4096)
    assert_holds(found.outcomes["baseline"]["log"]["mean"], 0.3 - 0.045)


def test_a_stopped_study_resumes_with_its_table(growth, tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHEPI_CHECKPOINT_SECONDS", "0")
    whole, seen = se.study(GROWTH, paths=20_000, per_path=tmp_path / "whole.csv"), []

    def stop_half_way(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    own = {"paths": 20_000, "per_path": tmp_path / "t.csv", "checkpoint": tmp_path / "c"}
    with pytest.raises(KeyboardInterrupt):
        se.study(GROWTH, progress=stop_half_way, **own)
    assert not (tmp_path / "t.csv").exists()
    resumed = se.study(GROWTH, progress=lambda done, total: seen.append(done), **own)
    assert seen[0] > 4000
    assert resumed.outcomes == whole.outcomes
    assert (tmp_path / "t.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    for other in ({"priors": {"r": "normal(0.5, 0.3)"}}, {"scenarios": {"calm": {"s": 0.2}}}):
        with pytest.raises(se.InputError, match="other settings"):
            se.study(GROWTH, **other, **own)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"priors": {"r": "uniform(2, 1)"}}, "holds no values"),
        ({"priors": {"r": "normal(1, -1)"}}, "sd of normal is -1"),
        ({"priors": {"r": "gauss(1, 1)"}}, "no law 'gauss'"),
        ({"priors": {"rr": "normal(1, 1)"}}, "did you mean 'r'"),
        ({"priors": {"I": "uniform(-2, -1)"}}, "outside the parameter's bounds"),
        ({"outcomes": {"x": "I"}}, "write final"),
        ({"outcomes": {"x": "peak(J)"}}, "J"),
        ({"outcomes": {"x": "peak(final(I))"}}, "side by side"),
        ({"scenarios": {"x": {"s": 0.3}}}, "changes nothing"),
        ({"scenarios": {"x": {}}}, "changes nothing"),
        ({"scenarios": {"x": {"z": 1}}}, "no parameter 'z'"),
        ({"scenarios": {"Baseline": {"s": 1}}}, "another name"),
        ({"gradient": ["z"]}, "no parameter 'z'"),
        ({"draws": {"z": [1, 2]}}, "none of its columns"),
        ({"sensitivity": True, "fixed": ["r"], "scenarios": {"known": None}}, "none is drawn"),
        ({"per_path": "paths.xlsx"}, "end it in .csv"),
    ],
)
def test_mistakes_are_refused_before_any_work(given, message, monkeypatch):
    monkeypatch.setattr("stochepi_jax._study.runs.run_case", None)
    with pytest.raises(se.InputError, match=message):
        se.study(GROWTH, **given)


def test_the_jump_chain_gives_the_published_values():
    law, over = cases.jump_chain(0.4)
    assert (law @ np.arange(200), law[:21].sum(), over) == pytest.approx(
        (77.099, 0.50874, 0.12818), rel=3e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
def test_the_markov_sir_is_within_its_intervals():
    found = se.study(cases.markov_sir(), paths=30_000)
    for scenario, beta in (("baseline", 0.4), ("low", 0.3)):
        (law, over), own = cases.jump_chain(beta), found.outcomes[scenario]
        mean = law @ np.arange(200)
        for name, truth in (("size", mean), ("minor", law[:21].sum()), ("over", over)):
            assert_holds(own[name]["mean"], truth)
        low, high = own["size"]["sd_low"], own["size"]["sd_high"]
        assert abs((law @ (np.arange(200) - mean) ** 2) ** 0.5 - (low + high) / 2) < high - low < 2
        low, high = (own["size"][f"quantiles_{end}"]["0.75"] for end in ("low", "high"))
        assert abs(np.searchsorted(law.cumsum(), 0.75) - (low + high) / 2) <= high - low < 8


@pytest.mark.slow
def test_sobol_indices_are_the_reference_ones():
    found = se.study(cases.uncertain_sir(), sensitivity=True, paths=2**15)
    for name, truth in cases.SOBOL_INDICES.items():
        indices = found.sensitivity["size"][name]
        assert (indices["first"].value, indices["total"].value) == pytest.approx(truth, abs=0.01)
    assert found.chance["size"].value == 0


@pytest.mark.slow
@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(
    ("noise", "most"), [({"noise": {"beta": 0.05}}, 0.1), ({"demographic": "counts"}, 0.5)]
)
def test_pairing_removes_most_of_the_variance(noise, most):
    model = cases.sir(**noise, outcomes={"size": "final(infection)"})
    found = se.study(model, scenarios={"x": {"beta": 0.36}}, t_end=250, dt=0.1, paths=4096)
    apart = sum(each["size"]["sd"] ** 2 for each in found.outcomes.values())
    share = found.record["difference_sds"]["x"]["size"] ** 2 / apart
    assert 0 < share < most


@pytest.mark.slow
def test_gradients_agree_with_paired_differences():
    model = cases.sir(noise={"beta": 0.05}, outcomes={"size": "final(R)", "over": "ever(I > 1550)"})
    sides = {"up": {"beta": 0.404}, "down": {"beta": 0.396}}
    found = se.study(model, scenarios=sides, gradient=["beta"], t_end=150, dt=0.25, paths=2**15)
    for name in ("size", "over"):
        up, down = (found.differences[side][name].value for side in sides)
        assert found.gradient[name]["beta"].value == pytest.approx((up - down) / 0.008, rel=0.1)


@pytest.mark.slow
def test_a_crossing_between_steps_counts_and_has_its_gradient():
    model = gbm(start=10, outcomes={"low": "ever(I <= 1)"})
    found = se.study(model, gradient=["s"], t_end=20, dt=0.1, paths=2**16)
    assert_estimates(found.outcomes["baseline"]["low"]["mean"], gbm_reaches(0.1, 0.5, 10, 1, 20))
    assert_holds(found.gradient["low"]["s"], 2.41400)


class Squares:
    def init(self, t, y, p):
        return 0.0

    def update(self, state, clock, y0, y1, p):
        return state + clock.dt * (y0.I**2 + y1.I**2) / 2

    def finalize(self, state, t, y, p):
        return state


@pytest.mark.slow
def test_measures_without_noise_are_scipys():
    texts = ["peak(I)", "peak_time(I)", "integral(I)", "first_time(I > 500)", "integral(I > 500)"]
    outcomes = {text: text for text in texts} | {"own": Squares(), "last": lambda t, y, p: y.R}
    found = se.study(cases.sir(), outcomes=outcomes, t_end=100, dt=0.25)

    def slope(t, y):
        return [-0.4 * y[0] * y[1] / 1e4, 0.4 * y[0] * y[1] / 1e4 - 0.2 * y[1], y[1], y[1] ** 2]

    events = [lambda t, y: y[0] - 5000, lambda t, y: y[1] - 500]
    truth = integrate.solve_ivp(slope, (0, 100), [9980, 20, 0, 0], events=events, rtol=1e-10)
    (top,), (rise, fall), last = *truth.t_events, truth.y[:, -1]
    wanted = [truth.y_events[0][0, 1], top, last[2], rise, fall - rise, last[3], 0.2 * last[2]]
    means = [each["mean"].value for each in found.outcomes["baseline"].values()]
    assert (means, found.record["paths"]) == (pytest.approx(wanted, rel=1e-3), 1)


@pytest.mark.slow
def test_failed_draws_are_counted_and_shown():
    model = se.Model(
        lambda t, y, p: {"I": -jnp.sqrt(p.a) * y.I},
        None,
        {"a": 0},
        {"I": 1},
        priors={"a": "uniform(-1, 3)"},
        outcomes={"end": "final(I)", "half": "first_time(I < 0.5)"},
    )
    with pytest.warns(se.AccuracyWarning) as caught:
        found = se.study(model, sensitivity=True, paths=1024, **RUN)
    low, high = found.record["failed_draws"]["a"]
    assert (found.failed_paths, low, high) == pytest.approx((256, -1, 0), abs=0.01)
    never = found.outcomes["baseline"]["half"]["undefined_paths"]
    assert never == pytest.approx(256 * np.log(2) ** 2, abs=12)
    assert "256 in baseline" in (text := " ".join(str(x.message) for x in caught))
    assert "half never comes" in text
    assert list(found.record["omitted"]["sensitivity"]) == ["half"]


@pytest.mark.slow
def test_each_path_may_have_a_lag_of_its_own(load):
    model = load("""
        parameters = { lag = 1 }
        initial = { I = 1 }
        equations = { dI = "-0.5*delay(I, lag) dt" }
        priors = { lag = "uniform(1, 1.5)" }
        outcomes = { end = "final(I)" }
    """)
    # By steps, I(1.9) = 0.05 + (1.9 - lag)^2/8.
    found = se.study(model, t_end=1.9, dt=0.01, paths=1024).outcomes["baseline"]["end"]["mean"]
    assert found.value == pytest.approx(0.05 + (0.9**3 - 0.4**3) / 12, abs=2e-4)


@pytest.mark.slow
def test_entries_of_an_array_are_drawn_and_changed(load):
    model = load("""
        groups = { age = ["young", "old"] }
        parameters = { r = { over = "age", value = [1, 1] } }
        initial = { I = 1 }
        equations = { dI = "-r*I dt" }
        priors = { r = "uniform(0, 2)" }
        outcomes = { all = "final(I)", old = "final(I['old'])" }
        scenarios = { care = { "r[old]" = 3 } }
    """)
    found = se.study(model, gradient=["r[old]"], paths=2048, **RUN)
    each = (1 - np.exp(-2)) / 2
    assert_holds(found.outcomes["baseline"]["all"]["mean"], 2 * each)
    assert_holds(found.outcomes["care"]["all"]["mean"], each + np.exp(-3))
    assert_holds(found.gradient["old"]["r[old]"], -each)


@pytest.mark.slow
def test_float32_gives_the_same_study():
    single, double = (se.study(GROWTH, paths=4096, float64=x) for x in (False, True))
    assert single.record["precision"] == "float32"
    assert single.differences["calm"]["end"].value == pytest.approx(
        double.differences["calm"]["end"].value, abs=1e-5
    )


@pytest.mark.slow
def test_the_command_and_the_report(stochepi, tmp_path):
    (tmp_path / "m.toml").write_text(example_text("study"))
    line = "study m.toml --paths 1024 --set stay=7 --outcome top=peak(I) --json --sensitivity"
    found = stochepi(line, "--scenario", "late:closure=0.4,start=start+20").json
    assert list(found["differences"]) == ["masks", "closure", "both", "late"]
    assert list(found["sensitivity"]["top"]) == ["R0", "severe"]
    assert set(found["outcomes"]["late"]["top"]["quantiles"]) >= {"0.05", "0.5", "0.95"}
    assert found["differences"]["late"]["top"]["high"] < 0
    page = stochepi("report m.toml --paths 256 --json").json
    assert json.dumps(page["study"]["scenarios"]["both"]) == '{"masks": 0.2, "closure": 0.4}'
    assert "both − baseline" in (tmp_path / "report.html").read_text(encoding="utf-8")
