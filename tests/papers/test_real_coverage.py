"""Placebo trials on real panels, where the true effect is zero. docs/intervals.md quotes them."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw

# File, unit, time, outcome, treatment, and the periods before and after.
PANELS = {
    "prop99": ("prop99.csv", "State", "Year", "PacksPerCapita", "treated", 16, 5),
    "cps": ("cps.csv", "state", "year", "log_wage", None, 20, 6),
    "penn": ("penn.csv", "country", "year", "log_gdp", None, 20, 6),
    "store_sales": ("store_sales.csv", "store", "week", "sales", None, 36, 8),
    "state_jobless": ("untreated/state_jobless.csv", "state", "quarter", "unemployed", None, 24, 4),
    "county_jobs": ("untreated/county_jobs.csv", "county", "year", "jobs", None, 6, 3),
    "tract_crime": ("untreated/tract_crime.csv", "tract", "quarter", "crimes", None, 10, 3),
    "kansas": ("kansas.csv", "state", "year_qtr", "lngdpcapita", "treated", 30, 8),
    "turnout": ("turnout.csv", "abb", "year", "turnout", "policy_edr", 12, 4),
    "castle": ("castle.csv", "state", "year", "l_robbery", "law", 7, 3),
}
LONG = ["prop99", "cps", "penn", "store_sales", "state_jobless"]
HELD_OUT = ["cps", "state_jobless"]
FURTHER = [
    (panel, *pick)
    for panel in ("kansas", "turnout", "castle")
    for pick in (("random", 1), ("random", 5), ("large", 3), ("noisy", 3))
]
SPREAD = [
    ("prop99", "random", 1),
    ("prop99", "noisy", 3),
    ("cps", "random", 3),
    ("store_sales", "large", 1),
    ("state_jobless", "large", 3),
    ("county_jobs", "weighted", 10),
    ("tract_crime", "large", 10),
]
DRAWS = 300


def design(shared, panel, pick, treated, controls=None, **options):
    file, unit, time, outcome, treatment, before, after = PANELS[panel]
    data = {"path": str(shared / "data" / file), "unit": unit, "time": time, "outcome": outcome}
    return {
        "name": "real_placebo",
        "data": data | ({"treatment": treatment} if treatment else {}),
        **{"before": before, "after": after, "pick": pick},
        **{"treated_units": treated, "controls": controls, **options},
    }


def trials(shared, cases, method="sdid", variance=("auto", "placebo"), draws=DRAWS, **options):
    """By case: the first variance's coverage, the last one's, and their scores' ratio."""
    labels = [" ".join(str(part) for part in case if part) for case in cases]
    designs = [
        {"label": label, **design(shared, *case, **options)}
        for label, case in zip(labels, cases, strict=True)
    ]
    methods = [{"name": method, "variance": list(variance)}]
    summary = pw.study({"designs": designs, "methods": methods, "replications": draws}).summary
    assert (summary.intervals == draws).all(), summary.reason.dropna().tolist()
    first, last = (summary.groupby("design").nth(at).set_index("design") for at in (0, -1))
    score = first.interval_score / last.interval_score
    table = pd.DataFrame({"coverage": first.coverage, "other": last.coverage, "score": score})
    print(method, variance, options, table.round(3).to_string(), sep="\n", flush=True)
    return table


def all_cases(shared):
    table = pd.read_csv(shared / "reference" / "real_coverage.csv").fillna(0)
    return [(r.panel, r.pick, r.treated, int(r.controls) or None) for r in table.itertuples()]


def assert_calibrated(table):
    score = np.exp(np.log(table.score).mean())
    print(f"{len(table)} cases: coverage {table.coverage.mean():.3f}, score {score:.3f}")
    assert 0.93 <= table.coverage.mean() <= 0.97 and (table.coverage < 0.88).sum() <= 2
    return score


def band_coverage(shared, case, draws=DRAWS, variance="auto", **options):
    source, hits = pw.Design.build(design(shared, *case, **options)), []
    for seed in range(draws):
        panel = source.draw(np.random.default_rng(seed)).panel
        bands = pw.fit(panel, estimands="event", variance=variance, seed=seed).bands()
        assert len(bands) >= panel.pattern.periods
        bands = bands[bands.estimate != 0]  # A base period is zero by construction, with no band.
        hits.append(((bands.lower <= 0) & (bands.upper >= 0)).all())
    print(case, options, f"band {np.mean(hits):.3f}", flush=True)
    return np.mean(hits)


def test_a_slice_of_the_trials_covers_where_plain_placebos_do_not(shared):
    cases = [("state_jobless", "large", 3), ("county_jobs", "large", 10), ("cps", "random", 3)]
    quick = [{"name": name, "replications": 39} for name in ("auto", "placebo")]
    table = trials(shared, cases, variance=quick, draws=30)
    assert table.coverage.mean() >= 0.9 and table.other.mean() < 0.75 and table.score.mean() < 0.75
    assert band_coverage(shared, cases[1], 20, quick[0]) >= 0.9
    means = trials(shared, cases[::2], "si", ["auto", "two_sided"], 30, estimand="arm_mean")
    assert means.coverage.min() >= 0.9 and means.other.max() < 0.75


@pytest.mark.simulation
def test_the_default_covers_in_all_64_cases_and_is_not_wide(shared):
    table = trials(shared, all_cases(shared))
    assert len(table) == 64 and assert_calibrated(table) <= 0.75
    assert_calibrated(table[table.index.str.split().str[0].isin(HELD_OUT)])


@pytest.mark.simulation
def test_the_default_covers_on_three_further_panels(shared):
    assert assert_calibrated(trials(shared, FURTHER)) <= 1


@pytest.mark.simulation
@pytest.mark.parametrize(("method", "placebos"), [("sc", 200), ("bilinear", 39), ("mc_nnm", 39)])
def test_the_default_covers_for_other_methods(shared, method, placebos):
    variances = [{"name": name, "replications": placebos} for name in ("auto", "placebo")]
    assert trials(shared, SPREAD, method, variances).coverage.min() >= 0.88


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("case", "cohorts"),
    [
        (("prop99", "random", 1), 1),
        (("cps", "random", 3), 1),
        (("store_sales", "large", 3), 1),
        (("state_jobless", "large", 10), 1),
        (("tract_crime", "large", 10), 1),
        (("county_jobs", "large", 6), 3),
    ],
)
def test_the_event_band_holds_every_time_at_once(shared, case, cohorts):
    assert band_coverage(shared, case, cohorts=cohorts) >= 0.9


@pytest.mark.simulation
def test_si_holds_a_units_realised_mean(shared):
    cases = [(panel, pick, 1) for panel in LONG for pick in ("random", "large")]
    table = trials(shared, cases, "si", ["auto", "two_sided"], estimand="arm_mean")
    assert table.coverage.min() >= 0.9


@pytest.mark.simulation
def test_auto_leaves_the_bootstrap_when_twenty_treated_units_were_picked_by_size(shared):
    cases = [(panel, "random", 20) for panel in ("cps", "county_jobs")]
    cases += [(panel, "large", 20) for panel in ("state_jobless", "county_jobs")]
    assert trials(shared, cases, variance=["auto", "bootstrap"], draws=150).coverage.min() >= 0.88


@pytest.mark.simulation
def test_scaled_placebos_cover_with_few_controls_beside_conformal(shared):
    panels = ("prop99", "cps", "store_sales")
    cases = [(panel, "random", 1, controls) for panel in panels for controls in (3, 8)]
    table = trials(shared, cases, variance=["auto", "conformal"], draws=150)
    assert table.coverage.min() >= 0.88
