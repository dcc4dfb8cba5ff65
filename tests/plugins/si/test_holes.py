"""`pcr` over a subspace that accepts holes, with `missing = "keep"`."""

import numpy as np
import pytest

import panelweave as pw
from panelweave.testing import check_known_answers

SLOTS = {"si": "weights", "sdid": "unit_weights", "sc": "unit_weights"}


def keeping(name, subspace="refined_pca", rank="gavish_donoho", learner="pcr"):
    weights = {"name": learner, "subspace": {"name": subspace, "rank": rank}}
    return {"name": name, SLOTS[name]: weights, "missing": "keep"}


def holed(share, effects=False):
    """Noiseless at rank 3, with an effect of 2."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(50, 3)) @ rng.normal(size=(3, 36))
    y += effects * (5 * rng.normal(size=(50, 1)) + 3 * rng.normal(size=36))
    treated = np.arange(36) >= np.append([28, 28, 31, 31], [36] * 46)[:, None]
    return np.where((rng.random(y.shape) < share) & ~treated, np.nan, y + 2 * treated), treated


def fit(y, treated, method, **options):
    options = {"estimands": "att", "variance": "none", **options}
    return pw.fit(pw.Panel.of(y, treated), method=method, **options)


@pytest.mark.parametrize("rank", [3, "gavish_donoho"])
@pytest.mark.parametrize("subspace", ["refined_pca", "soft_impute"])
@pytest.mark.parametrize("name", SLOTS)
def test_the_effect_is_exact_with_more_holes_than_are_ever_imputed(name, subspace, rank):
    result = fit(*holed(0.4), keeping(name, subspace, rank))
    assert result.att == pytest.approx(2, abs=1e-3)
    assert any(f"{subspace!r} found 3 factors" in warning for warning in result.warnings)


def test_a_given_rank_in_sdid_does_not_count_unit_and_period_effects():
    assert fit(*holed(0.2, True), keeping("sdid", rank=3)).att == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("name", ["si", "sdid"])
def test_it_gives_the_known_answers(name):
    assert check_known_answers(keeping(name, learner="subset_pcr"))["low_rank_holes"] == "right"


def test_treated_outcomes_play_no_part_in_the_holes():
    y, treated = holed(0.2)
    y += 0.3 * np.random.default_rng(1).normal(size=y.shape)
    options = {"variance": {"name": "placebo", "replications": 4}}
    one, other = (fit(y + more * treated, treated, keeping("sdid"), **options) for more in (0, 90))
    assert (other.att, other.se) == pytest.approx((one.att + 90, one.se))


@pytest.mark.parametrize("name", ["si", "sdid"])
def test_weights_that_need_complete_data_are_refused(name):
    with pytest.raises(pw.PanelweaveError, match="cannot keep holes"):
        pw.Method.build(keeping(name, "svd"))


def test_a_period_that_nobody_reports_is_refused():
    y, treated = holed(0.1)
    y[:, 7] = np.nan
    with pytest.raises(pw.PanelweaveError, match="No untreated outcome is observed for 7"):
        fit(y, treated, keeping("si"))
