"""Every row of the SDID reference values."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import CASTLE, PROP99, rows

QUOTA = {"unit": "country", "time": "year", "outcome": "womparl", "treatment": "quota"}
STATES = ["CA", "CT", "DE", "MA", "OR", "RI", "VT", "WA"]
CPS = {"unit": "state", "time": "year", "outcome": "log_wage", "treated": STATES, "start": 2009}
CASES = {
    "prop99": ("prop99.csv", PROP99),
    "cps_log_wage": ("cps.csv", CPS),
    "castle_l_homicide": ("castle.csv", CASTLE),
    "quota": ("quota.dta", QUOTA),
    "quota_lngdp": ("quota.dta", {**QUOTA, "covariates": ["lngdp"]}),
}


def with_solver(name, solver):
    config = pw.Method.build(name).to_config()
    for side in ("unit_weights", "time_weights"):
        if config[side]["name"] == "simplex":
            config[side]["solver"] = solver
    return config


@pytest.mark.parametrize("case", CASES)
def test_every_reference_value_is_reproduced(shared, case):
    reference = pd.read_csv(shared / "reference/sdid.csv")
    assert set(reference.case) == set(CASES)
    file, roles = CASES[case]
    for (name, solver), wanted in reference[reference.case == case].groupby(["method", "solver"]):
        variance = next((q[3:] for q in wanted.quantity if q.startswith("se_")), "none")
        result = pw.fit(
            shared / "data" / file,
            **roles,
            method=with_solver(name, solver),
            variance=variance,
            estimands=["att", "cohort", "period"],
        )
        ours = {"att": result.att, f"se_{variance}": result.se}
        ours |= {f"cohort:{r.group}": r.estimate for r in rows(result, "cohort").itertuples()}
        ours |= {f"effect:{r.time}": r.estimate for r in rows(result, "period").itertuples()}
        ours |= {f"{r.kind}_weight:{r.label}": r.weight for r in result.weights().itertuples()}
        for quantity, value in zip(wanted.quantity, wanted.value, strict=True):
            assert ours[quantity] == pytest.approx(value, rel=1e-6), (name, solver, quantity)


@pytest.mark.parametrize(("rank", "expected"), [(2, -15.408077), (3, -15.439216)])
def test_pcr_weights_inside_sdid_ignore_period_effects(shared, rank, expected):
    frame = pd.read_csv(shared / "data/prop99.csv", sep=";")
    method = {"name": "sdid", "unit_weights": {"name": "pcr", "subspace": {"rank": rank}}}
    plain = pw.fit(frame, **PROP99, method=method)
    frame["PacksPerCapita"] += 500 * np.sin(frame.Year)
    shifted = pw.fit(frame, **PROP99, method=method)
    assert plain.att == pytest.approx(expected, abs=1e-6)
    assert plain.config["variance"]["name"] == "scaled_placebo"
    assert (shifted.att, shifted.se) == pytest.approx((plain.att, plain.se))


def test_prop99_survives_losing_a_twentieth_of_its_control_cells(shared):
    frame = pd.read_csv(shared / "data/prop99.csv", sep=";")
    controls = frame[frame.State != "California"]
    errors = []
    for seed in range(40):
        holed = frame.drop(controls.sample(frac=0.05, random_state=seed).index)
        result = pw.fit(holed, **PROP99, variance="none")
        errors.append(result.att + 15.60539792)
        assert any("Filled 59 missing" in warning for warning in result.warnings)
    print("rmse", np.sqrt(np.mean(np.square(errors))))
    assert np.sqrt(np.mean(np.square(errors))) < 1.0
