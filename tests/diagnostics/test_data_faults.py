"""The screen names a fault, gives the estimate without it, and leaves real effects alone."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import adopting, factor_outcomes

STORES = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
FEW = {"name": "auto", "replications": 20}


@pytest.fixture(scope="module")
def stores(shared):
    frame = pd.read_csv(shared / "data/store_sales.csv").query("61 <= week <= 90")
    promo = (frame.store <= 3) & (frame.week >= 85)
    return frame.assign(promo=promo, sales=frame.sales * (1 + 0.08 * promo))


def outcomes(units=25, periods=24):
    return 50 + factor_outcomes(np.random.default_rng(0), units, periods, 1)


def fit(y, dates=(18, 18, 18), **options):
    return pw.fit(pw.Panel.of(y, adopting(*y.shape, dates)), **{"variance": FEW, **options})


def test_a_sound_promotion_draws_no_caution(stores):
    result = pw.fit(stores, **STORES)
    assert "9.8%" in result.summary() and "caution" not in result.summary().lower()


@pytest.mark.parametrize(
    ("weeks", "factor", "said"),
    [(range(86, 91), 0, "28 falls to zero from period 86"), ([87], 10, "28 spikes in period 87")],
)
def test_a_broken_store_is_named_by_the_headline_and_not_dropped(stores, weeks, factor, said):
    hit = (stores.store == 28) & stores.week.isin(weeks)
    broken = stores.assign(sales=stores.sales * np.where(hit, factor, 1))
    result, without = pw.fit(broken, **STORES), pw.fit(broken, **STORES, exclude_donors=[28])
    row = result.trust(quick=True).set_index("check").loc["data_faults"]
    assert row.verdict == "caution" and "`exclude_donors = [28]`" in row.detail
    assert row.value == pytest.approx(without.att - result.att) and abs(row.value) > 3 * without.se
    opening = " ".join(result.summary().partition("Effect on the treated")[0].split())
    assert said in opening and f"{without.att:,.0f}" in opening


@pytest.mark.parametrize("column", [3, 8])
def test_a_wild_cell_is_not_judged_by_the_error_that_it_inflates(column):
    y = outcomes(8, 10)
    y[3, column] = 1e6
    verdicts = fit(y, (7,)).trust().set_index("check").verdict
    assert verdicts["data_faults"] == verdicts["one_donor"] == "caution"


@pytest.mark.parametrize(
    "method", ["sc", "bilinear", {"name": "callaway_santanna", "reducer": "not_yet_treated"}]
)
def test_a_shifted_donor_is_found_under_staggered_adoption(method):
    y = outcomes()
    y[7, 16:] += 200
    table = fit(y, (14, 16, 18), method=method, variance="none").diagnose("data_faults").table
    assert table.iloc[0][["unit", "fault", "first", "last"]].tolist() == [7, "jumps", 16, 23]


@pytest.mark.parametrize(("donors", "factor"), [(8, 0), (22, 0), (11, 0.3), (16, 0.3), (22, 0.1)])
def test_an_outage_gives_the_estimate_without_its_period(donors, factor):
    y = outcomes()
    y[3 : 3 + donors, 20] *= factor
    result = fit(y)
    diagnosis = result.diagnose("data_faults")
    assert diagnosis.verdict == "caution" and f"{donors} donors in period 20" in diagnosis.detail
    assert result.att + diagnosis.value == pytest.approx(fit(np.delete(y, 20, axis=1)).att)


@pytest.mark.parametrize(("stale", "kind"), [(True, "stops changing"), (False, "has no data")])
def test_a_donor_that_stops_is_named(stale, kind):
    y = outcomes()
    y[5, 20:] = y[5, 19] if stale else np.nan
    assert f"5 {kind} from period 20" in fit(y).diagnose("data_faults").detail


@pytest.mark.parametrize(("cells", "factor"), [(20, 10), (23, 10), (8, 10), (slice(20, None), 0)])
def test_a_fault_in_a_treated_unit_gives_the_estimate_without_those_cells(cells, factor):
    y = outcomes()
    y[0, cells] *= factor
    result = fit(y)
    diagnosis = result.diagnose("data_faults")
    assert diagnosis.verdict == "caution" and diagnosis.detail.startswith("Treated unit 0")
    y[0, cells] = np.nan
    assert result.att + diagnosis.value == pytest.approx(fit(y).att)


def test_a_lone_treated_unit_that_closes_may_be_an_effect():
    y = outcomes()
    y[0, 20:] = 0
    assert fit(y, (18,)).diagnose("data_faults").verdict == "unclear"


EFFECTS = {
    "huge": lambda y: y + 1e6,
    "multiplied": lambda y: y * 1000,
    "wiped out": lambda y: 0 * y,
    "exploding": lambda y: y * 5.0 ** np.arange(6),
    "at the launch": lambda y: y * [10, 1, 1, 1, 1, 1],
    "erratic": lambda y: y + 1e4 * np.random.default_rng(1).random(y.shape),
    "fading to nothing": lambda y: (y - 15 * np.arange(6)).clip(0),
}


@pytest.mark.parametrize("treated", [1, 3])
@pytest.mark.parametrize("effect", EFFECTS)
def test_a_true_effect_draws_no_caution(effect, treated):
    y = outcomes()
    y[:treated, 18:] = EFFECTS[effect](y[:treated, 18:])
    assert "caution" not in set(fit(y, [18] * treated).trust(quick=True).verdict)
