"""On degenerate panels, every method gives a finite answer or a refusal that is true."""

import re

import numpy as np
import pytest

import panelweave as pw
from panels import adopting, factor_outcomes
from panelweave.parts.registry import registry

UNITS, PERIODS = 14, 12
SCALES = 1e-6, 1.0, 1e9
# None of these panels has a hole, and none may end in a fault of the method's own.
UNTRUE = re.compile("too rarely|missing|holes|NaN or infinite|fault")


def some_units(rng):
    """About a third of the units, now and then with the treated among them."""
    return (rng.random(UNITS) < 0.35)[:, None]


KINDS = {
    "constant units": lambda y, rng: np.where(some_units(rng), y[:, :1], y),
    "duplicated units": lambda y, rng: y[rng.integers(0, 4, UNITS)],
    "all-zero units": lambda y, rng: np.where(some_units(rng), 0.0, y),
    "all-zero donors": lambda y, rng: y * (np.arange(UNITS) < 3)[:, None],
    "sparse counts": lambda y, rng: 1.0 * rng.poisson(0.08, y.shape),
    "one event": lambda y, rng: 1.0 * (y == y.max()),
    "events under treatment only": lambda y, rng: y * adopting(UNITS, PERIODS, [9]),
    "all the same": lambda y, rng: np.ones(y.shape),
    "all zero": lambda y, rng: np.zeros(y.shape),
    "sizes far apart": lambda y, rng: y * 10 ** rng.uniform(-6, 0, (UNITS, 1)),
}


def roles_for(method):
    """The further roles without which a method would refuse."""
    return {"predictors": ["outcome=0..3", "outcome=5"]} if "predictors" in method.traits() else {}


def outcome_of(name, kind, seed, variance):
    """None if all is well, else what went wrong."""
    rng, method = np.random.default_rng([seed, list(KINDS).index(kind)]), pw.Method.build(name)
    y = KINDS[kind](10 + factor_outcomes(rng, UNITS, PERIODS), rng) * SCALES[seed % 3]
    treatment = adopting(UNITS, PERIODS, [9, 9, 9] if seed % 2 else [9])
    try:
        result = pw.fit(
            y, treatment=treatment, method=method, variance=variance, **roles_for(method)
        )
    except pw.PanelweaveError as refusal:
        return f"untrue refusal: {refusal}" if UNTRUE.search(str(refusal)) else None
    table = result.tidy()
    # Too few treated units or periods leave rows under the treated arm blank, with a reason.
    blank = table.estimate.isna() & table.arm.eq("treated") & bool(result.warnings)
    # So does a unit that its data cannot identify, which is a refusal of that unit.
    reasons = [note for note in result.warnings if note.code == "units_not_identified"]
    if any(not UNTRUE.search(reason) for reason in reasons):
        blank |= table.estimate.isna() & table.group.notna()
    if not np.isfinite(table.estimate[~blank]).all():
        return "an estimate is not finite"
    if variance != "none" and not np.isfinite(table.se).all() and not result.warnings:
        return "no interval, and no reason"
    return None


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("seeds", "variance"),
    [
        pytest.param(None, "none", id="estimates"),
        pytest.param(
            range(6), {"name": "auto", "refits": 10}, id="intervals", marks=pytest.mark.simulation
        ),
    ],
)
@pytest.mark.parametrize("name", registry.of("method"))
def test_a_degenerate_panel_gets_a_finite_answer_or_a_true_refusal(name, seeds, variance):
    cases = [(kind, seed) for place, kind in enumerate(KINDS) for seed in seeds or [place]]
    outcomes = {case: outcome_of(name, *case, variance) for case in cases}
    assert not {case: problem for case, problem in outcomes.items() if problem}
