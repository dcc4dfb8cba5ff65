"""Each threat changes the cells that it names, by as much as it should."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, adopting, factor_outcomes, long_frame

BEFORE, AFTER = 12, 3


@pytest.fixture
def trial(tmp_path):
    y = 50 + factor_outcomes(np.random.default_rng(0), 20, 18)
    long_frame(y, adopting(20, 18, [])).to_csv(tmp_path / "panel.csv")
    data = {"path": str(tmp_path / "panel.csv"), **ROLES, "treatment": None}
    return {"name": "real_placebo", "data": data, "before": BEFORE, "after": AFTER} | {
        "treated_units": 3
    }


def before_and_after(trial, threat, **options):
    plain, planted = (
        pw.Design.build(trial | more).draw(np.random.default_rng(1))
        for more in ({}, {"threat": threat, **options})
    )
    assert planted.threatened and not plain.threatened and planted.truth == pytest.approx([0])
    return plain.panel, planted.panel


@pytest.mark.parametrize(
    ("threat", "shape"),
    [
        ("trend", range(15)),
        ("drift", [0] * 9 + [1, 2, 3, 4, 5, 6]),
        ("step", [0] * 9 + [1] * 6),
        ("dip", [0] * 10 + [1, 1, 0, 0, 0]),
    ],
)
def test_the_treated_alone_gain_the_threats_shape(trial, threat, shape):
    plain, planted = before_and_after(trial, threat)
    added = planted.y - plain.y
    expected = np.outer(plain.pattern.adoption == BEFORE, shape)
    np.testing.assert_allclose(added / added[0, 11], expected / expected[0, 11], atol=1e-9)


@pytest.mark.parametrize("size", [3, 10])
@pytest.mark.parametrize("threat", ["trend", "drift", "dip", "donor_shift"])
def test_a_threat_moves_the_estimate_by_little_more_than_its_size(trial, threat, size):
    plain, planted = before_and_after(trial, threat, threat_size=size)
    untouched = pw.fit(plain)
    moved = abs(pw.fit(planted, variance="none").att - untouched.att) / untouched.se
    assert 0.75 * size < moved < 1.9 * size


@pytest.mark.parametrize("threat", ["donor_shift", "donor_spike", "donor_closed"])
def test_a_donor_threat_breaks_the_heaviest_donor_after_the_start(trial, threat):
    plain, planted = before_and_after(trial, threat)
    weights = pw.fit(plain, variance="none").table("donors")
    rows, columns = (planted.y != plain.y).nonzero()
    assert set(plain.units[rows]) == {weights.donor[weights.weight.idxmax()]}
    old, new = plain.y[rows, columns], planted.y[rows, columns]
    if threat == "donor_shift":
        assert columns.tolist() == [12, 13, 14] and np.ptp(new - old) < 1e-9
    elif threat == "donor_spike":
        assert columns.item() >= BEFORE and new == pytest.approx(10 * old)
    else:
        assert columns.tolist() == [13, 14] and not new.any()


def test_a_spike_is_tenfold_in_the_users_units(trial):
    trial["data"]["transform"] = "log"
    plain, planted = before_and_after(trial, "donor_spike")
    assert (planted.y - plain.y).sum() == pytest.approx(np.log(10))
