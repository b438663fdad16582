import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from weekly_logs import CYCLE

from oplaws.forecast.crossing import forecast, to_date
from oplaws.forecast.peaks import Peaks, daily_peaks
from oplaws.forecast.regression import posterior

DAYS = np.arange(20_000, 20_070)
AGE = np.arange(70)
WEEKLY = np.array([1, 1, 1, 1, 0.9, 0.5, 0.4])[AGE % 7]
LINE = 0.401 + 0.002 * AGE  # 0.8 at an age of 199.5 days


def noisy(levels, size=0.01):
    return Peaks(DAYS, levels * np.random.default_rng(5).lognormal(0, size, len(levels)))


def holds(found, age):
    return found.earliest <= to_date(DAYS[0] + age) <= found.latest


def test_exact_linear_growth_gives_its_date():
    found = forecast(Peaks(DAYS, LINE * WEEKLY), 0.8)
    assert found.earliest == found.expected == found.latest == to_date(DAYS[0] + 200)
    assert found.level == pytest.approx(0.539)
    assert found.growth == pytest.approx(0.06 / 0.539)
    assert found.backtest.error == pytest.approx(0, abs=1e-4)


def test_exact_compound_growth_gives_its_date():
    found = forecast(Peaks(DAYS, 0.3 * 1.1 ** (AGE / 30) * WEEKLY), 0.8)
    assert found.expected == to_date(DAYS[0] + math.ceil(30 * math.log(0.8 / 0.3, 1.1)))
    assert found.growth == pytest.approx(0.1, rel=1e-3)


def test_the_back_test_error_is_the_size_of_the_noise():
    found = forecast(noisy(LINE * WEEKLY, 0.05), 0.8)
    assert found.backtest.days == 18
    assert found.backtest.error == pytest.approx(0.05 * math.sqrt(2 / math.pi), rel=0.5)


@pytest.mark.parametrize(
    ("levels", "status"),
    [
        (0.5 * WEEKLY, "steady"),
        (LINE[::-1] * WEEKLY, "steady"),
        ((LINE + 0.3) * WEEKLY, "past"),
        (LINE * WEEKLY / 1000, "distant"),
        (np.where(AGE < 40, 0.4, 0.6) * WEEKLY, "steady"),
    ],
    ids=["flat", "falling", "already past", "far off", "one step is not growth"],
)
def test_no_date_is_given_where_there_is_none(levels, status):
    found = forecast(noisy(levels), 0.8)
    assert (found.status, found.expected) == (status, None)


def test_a_history_of_under_four_weeks_gives_no_date():
    assert forecast(Peaks(DAYS[:27], LINE[:27]), 0.8).status == "unknown"
    assert forecast(Peaks(DAYS[:28], LINE[:28]), 0.8).backtest.days == 7


def test_spikes_are_left_out_even_on_the_last_day():
    levels = LINE * WEEKLY
    levels[[10, 50, 69]] *= 3
    found = forecast(noisy(levels), 0.8)
    assert found.trend.odd_days.tolist() == DAYS[[10, 50, 69]].tolist()
    assert holds(found, 200)


def test_an_upgrade_does_not_hide_growth():
    found = forecast(noisy(LINE * WEEKLY * np.where(AGE < 45, 1.6, 1)), 0.8)
    assert found.trend.steps == (DAYS[45],)
    assert holds(found, 200)


def test_growth_that_began_lately_is_not_diluted():
    found = forecast(noisy((0.401 + 0.005 * np.maximum(AGE - 35, 0)) * WEEKLY), 0.8)
    assert abs(found.trend.bend - DAYS[35]) <= 3
    assert holds(found, 115)


def test_a_system_that_is_shut_at_weekends_is_forecast_from_its_working_days():
    peaks = noisy(LINE)
    assert holds(forecast(Peaks(DAYS[AGE % 7 < 5], peaks.levels[AGE % 7 < 5]), 0.8), 200)


def test_doubt_about_the_limit_widens_the_range_by_its_size():
    found = forecast(Peaks(DAYS, LINE), 0.8, doubt=0.05)
    width = 0.8 * 2 * math.sinh(1.645 * 0.05) / 0.002
    assert (found.latest - found.earliest).days == pytest.approx(width, rel=0.07)


def test_a_day_counts_only_if_its_busy_hours_were_logged():
    levels = np.outer(np.full(7, 0.5), CYCLE)
    levels[1, :9] = np.nan
    levels[2, 12:17] = np.nan
    levels[3] = 0
    levels[6, 11:] = np.nan
    peaks = daily_peaks(np.arange(7), levels)
    assert peaks.days.tolist() == [0, 1, 4, 5]
    assert peaks.levels == pytest.approx(0.5)


def test_an_idle_device_has_no_peaks():
    assert forecast(daily_peaks(DAYS, np.zeros((70, 24))), 0.8).status == "unknown"


def test_correlated_errors_widen_a_mean_as_theory_says():
    rng, errors = np.random.default_rng(0), [0.0]
    for shock in rng.normal(0, math.sqrt(1 - 0.7**2), 1999):
        errors.append(0.7 * errors[-1] + shock)
    draws = posterior(np.arange(2000), [(np.ones((2000, 1)), np.array(errors))])
    assert draws.coefficients.std() == pytest.approx(math.sqrt(1.7 / 0.3 / 2000), rel=0.15)


@pytest.mark.parametrize("compound", [False, True])
def test_the_range_holds_the_true_date_in_at_least_85_percent_of_messy_histories(compound):
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "forecast_coverage.py"))
    rng, case = np.random.default_rng(0), script["Case"]("messy", messy=True)
    assert np.mean([script["holds"](*script["simulate"](case, compound, rng)) for _ in range(100)]) >= 0.85
