"""Files that are easy to misread, through the command line."""

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("cases")


def run_of(first, count, days=1):
    return np.datetime_as_string(np.datetime64(first) + days * np.arange(count)).tolist()


def estimates(done):
    assert done.status == 0, done.err
    assert done.json["converged"]
    return {name: found["value"] for name, found in done.json["parameters"].items()}


@pytest.mark.parametrize(
    ("arguments", "time", "cases_read"),
    [
        ("season_week.csv", run_of("2021-12-12", 5, 7), [12, 85, 340, 125, 31]),
        ("yearweek_date.csv", run_of("2021-12-13", 5, 7), [12, 85, 340, 125, 31]),
        ("two_digit_1968.csv", run_of("1968-12-14", 6, 7), [40, 95, 180, 260, 210, 120]),
        ("weekday.csv", run_of("2021-03-08", 6), [24, 27, 30, 33, 36, 39]),
        ("thousands.csv", run_of("2021-02-08", 4), [937, 974, 1011, 1048]),
        (
            "mmm_yy.csv",
            ["2021-10-01", "2021-11-01", "2021-12-01", "2022-01-01"],
            [12, 85, 340, 125],
        ),
        ("date_and_time.csv", run_of("2021-03-08", 3), [12, 85, 340]),
        ("suppressed.csv --suppressed missing", run_of("2021-03-08", 4), [None, 85, 340, 125]),
        ("suppressed.csv --suppressed zero", run_of("2021-03-08", 4), [0, 85, 340, 125]),
        ("suppressed.csv --suppressed middle", run_of("2021-03-08", 4), [2, 85, 340, 125]),
    ],
)
def test_times_and_counts(stochepi, arguments, time, cases_read):
    found = stochepi(f"data {arguments} --json").json
    assert (found["time"], found["values"]["cases"]) == (time, cases_read)


def test_a_suppressed_count_names_its_flag(stochepi):
    done = stochepi("data suppressed.csv")
    assert done.status == 2
    assert "--suppressed" in done.err


def test_a_year_that_may_be_first_or_last_is_a_question(stochepi):
    done = stochepi("data yy_mm_dd.csv")
    assert done.status == 2
    assert "--date-order ymd" in done.err
    found = stochepi("data yy_mm_dd.csv --date-order ymd --json").json
    assert found["time"] == run_of("2021-03-08", 5)


def test_chinese_headings(stochepi):
    assert list(stochepi("data gb18030.csv --json").json["values"]) == ["确诊", "死亡"]


@pytest.mark.slow
def test_a_temperature_is_not_the_time(stochepi):
    assert stochepi("data flu_with_temperature.csv --json").json["time"] == run_of("1978-01-22", 14)
    line = "fit sir flu_with_temperature.csv --set sigma=0 --free beta,gamma,k --json --observe"
    assert estimates(stochepi(line, "in_bed ~ negbin(I, k)"))["beta"] == pytest.approx(1.727, 1e-3)


@pytest.mark.slow
def test_a_numbered_week_covers_itself(stochepi):
    done = stochepi("fit week.toml week.csv --t-start 2020-12-28 --free a,b --json")
    assert estimates(done) == pytest.approx({"a": 10, "b": 100}, rel=2e-3)


def test_the_first_row_does_not_take_in_the_burn_in(stochepi):
    done = stochepi("fit burnin.toml burnin.csv --free a --json")
    assert estimates(done) == pytest.approx({"a": 10}, rel=2e-3)


@pytest.mark.slow
def test_days_numbered_from_zero_fit_as_those_from_one(stochepi, cases):
    heading, *rows = (cases / "day0.csv").read_text().split()
    later = [f"{int(day) + 1},{count}" for day, count in (row.split(",") for row in rows)]
    (cases / "day1.csv").write_text("\n".join([heading, *later]))
    found = [estimates(stochepi(f"fit sir.toml day{k}.csv --free beta,k --json")) for k in (0, 1)]
    assert found[0]["beta"] == pytest.approx(0.50, abs=0.005)
    assert found[0] == pytest.approx(found[1], rel=1e-3)


@pytest.mark.slow
def test_a_saved_fit_keeps_its_calendar(stochepi):
    first = stochepi("fit sir.toml late.csv --t-start 2021-03-01 --free beta,k --out f.nc --json")
    again = stochepi("fit f.nc late.csv --free beta,k --json")
    for done in (first, again):
        assert estimates(done)["beta"] == pytest.approx(0.50, abs=0.005)


@pytest.mark.parametrize("end", ["70", "2021-03-01"])
def test_dated_covariates_follow_the_start(stochepi, end):
    line = f"simulate dated_covariate.toml --t-start 2020-12-21 --t-end {end} --paths 1 --json"
    found = stochepi(line).json
    assert found["mean"]["C"][-1] == pytest.approx(28 * 10 + 42 * 100, rel=1e-4)
    assert found["date"][-1][:10] == "2021-03-01"


def test_dated_covariates_need_a_calendar(stochepi):
    done = stochepi("simulate dated_covariate.toml --t-end 70")
    assert done.status == 2
    assert "--t-start 2020-12-21" in done.err


@pytest.mark.parametrize(
    "line", ["data week.csv", "fit week.toml week.csv --t-start 2020-12-28 --free a,b"]
)
def test_the_first_interval_and_the_origin_are_shown(stochepi, line):
    done = stochepi(line)
    assert "2021-01-04 00:00 to 2021-01-11 00:00 (7 days)" in done.out + done.err
    assert f"t = 0 is {'2020-12-28' if 'fit' in line else '2021-01-04'}" in done.out + done.err
