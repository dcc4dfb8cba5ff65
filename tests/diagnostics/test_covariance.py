"""Covariance matrices and replicates agree with the standard errors, and survive saving."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, rows, staggered_frame

REFITTING = [
    {"name": name, "replications": 30} for name in ("scaled_placebo", "placebo", "bootstrap")
]


def fit(variance, estimands=("att", "event", "cohort")):
    frame = staggered_frame(dates=(6, 6, 6, 9, 9, 9))
    return pw.fit(frame, **ROLES, method="did", variance=variance, estimands=list(estimands))


@pytest.mark.parametrize("variance", [*REFITTING, "jackknife", "clustered"], ids=str)
def test_the_covariance_is_labelled_with_the_squared_errors_on_its_diagonal(variance, tmp_path):
    result = fit(variance)
    covariance, event = result.vcov("event"), rows(result, "event")
    assert covariance.index.tolist() == covariance.columns.tolist() == event.time.tolist()
    np.testing.assert_allclose(np.diag(covariance), event.se**2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-9
    loaded = pw.load(result.save(tmp_path / "result.json"))
    pd.testing.assert_frame_equal(loaded.vcov("event"), covariance)


def test_the_covariance_of_the_cohorts_gives_the_error_of_their_mean():
    result, shares = fit("clustered"), np.array([8, 5]) / 13
    spread = np.sqrt(shares @ result.vcov("cohort").to_numpy() @ shares)
    assert spread == pytest.approx(result.se, rel=0.25)


def test_the_replicates_give_the_covariance_and_survive_saving(tmp_path):
    result = fit(REFITTING[1])
    replicates = result.replicates("event")
    assert len(replicates) == 30
    np.testing.assert_allclose(replicates.cov(ddof=0), result.vcov("event"), atol=1e-9)
    loaded = pw.load(result.save(tmp_path / "result.json"))
    pd.testing.assert_frame_equal(loaded.replicates("event"), replicates)


def test_what_a_variance_lacks_is_refused():
    with pytest.raises(pw.PanelweaveError, match="no refits"):
        fit("clustered").replicates("att")
    with pytest.raises(pw.PanelweaveError, match="no covariance"):
        fit("none").vcov("event")
