"""`twfe` against least squares on a full matrix of dummies."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, adopting, long_frame, staggered_frame


def on_dummies(frame, covariates=(), weight=1.0, cluster="unit"):
    """The treatment's coefficient, and its clustered error with the usual correction."""
    frame = frame.assign(root=np.sqrt(weight)).dropna(subset=["y", *covariates])
    dummies = [pd.get_dummies(frame.unit), pd.get_dummies(frame.time, drop_first=True)]
    design = np.column_stack([frame[["d", *covariates]], *dummies]).astype(float)
    design, y = design * frame[["root"]].to_numpy(), (frame.y * frame.root).to_numpy()
    inverse = np.linalg.pinv(design)
    scores = (
        pd.Series(inverse[0] * (y - design @ inverse @ y)).groupby(frame[cluster].to_numpy()).sum()
    )
    terms = 1 + len(covariates) + frame.time.nunique()
    correction = len(scores) / (len(scores) - 1) * (len(y) - 1) / (len(y) - terms)
    return inverse[0] @ y, np.sqrt(correction * (scores**2).sum())


def varied(**shape):
    """Effects that grow, and a covariate that trends with treatment."""
    frame = staggered_frame(**shape)
    return frame.assign(y=frame.y + frame.d * frame.time, x=frame.x + frame.d.cumsum() / 10)


def with_holes(frame):
    return frame.assign(y=frame.y.mask(frame.index % 17 == 3), x=frame.x.mask(frame.index == 11))


FRAMES = {
    "staggered": varied(),
    "more periods than units": varied(units=9),
    "holes": with_holes(varied()),
    "no unit is never treated": varied(dates=(4, 4, 7, 7, 10, 10), units=6),
    "some are always treated": varied(dates=(0, 0, 7, 7, 10, 10)),
    "switches off and on": varied().eval("d = d & (time != 12)"),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
@pytest.mark.parametrize("covariates", [(), ("x",)])
def test_the_estimate_and_its_default_error_are_the_regressions(frame, covariates):
    result = pw.fit(frame, **ROLES, method="twfe", covariates=covariates)
    assert (result.att, result.se) == pytest.approx(on_dummies(frame, covariates))


def test_weights_and_clusters_are_the_regressions_too():
    frame = with_holes(varied())
    result = pw.fit(frame, **ROLES, method="twfe", covariates="x", weight="size", cluster="pair")
    assert (result.att, result.se) == pytest.approx(on_dummies(frame, ["x"], frame["size"], "pair"))


def test_a_rate_is_weighted_by_its_denominator():
    frame = varied().eval("visits = size * time").eval("amount = y * visits")
    result = pw.fit(frame, **ROLES | {"outcome": "amount"}, method="twfe", denominator="visits")
    assert (result.att, result.se) == pytest.approx(on_dummies(frame, weight=frame.visits))


def test_an_excluded_donor_is_left_out_of_the_regression():
    frame = varied()
    result = pw.fit(frame, **ROLES, method="twfe", exclude_donors="u020")
    assert (result.att, result.se) == pytest.approx(on_dummies(frame[frame.unit != "u020"]))


def test_with_one_adoption_date_it_is_did_and_does_not_warn_of_weights():
    frame = varied(dates=(8, 8, 8))
    twfe, did = (pw.fit(frame, **ROLES, method=name, variance="none") for name in ("twfe", "did"))
    assert twfe.att == pytest.approx(did.att)
    assert "negative_weights" not in {note.code for note in twfe.warnings}


def test_the_negative_weight_is_that_of_the_textbook_case():
    """Two units adopt in periods 2 and 3. The three treated cells weigh 1, -1/2 and 1/2."""
    frame = long_frame(np.array([[0.0, 1.0, 4.0], [0.0, 0.0, 1.0]]), adopting(2, 3, [1, 2]))
    result = pw.fit(frame, **ROLES, method="twfe", variance="none")
    assert result.att == pytest.approx(-0.5)
    assert result.table("negative_weights").iloc[0].tolist() == pytest.approx([3, 1, 0.5])
    assert any("1 of 3 treated cells" in note and "50.0%" in note for note in result.warnings)


def test_rows_that_are_not_the_coefficient_say_so():
    result = pw.fit(varied(), **ROLES, method="twfe", estimands=["att", "total", "event"])
    (note,) = (note for note in result.warnings if note.code == "one_coefficient")
    assert "'event'" in note


def test_a_treatment_that_the_other_terms_explain_is_refused():
    with pytest.raises(pw.PanelweaveError, match="already explain the treatment"):
        pw.fit(varied().eval("copy = 2.0 * d"), **ROLES, method="twfe", covariates="copy")
