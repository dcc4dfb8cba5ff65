import os

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import panelweave as pw


def real(shared, file="cps", outcome="log_wage", treatment="min_wage", **options):
    unit = "state" if file == "cps" else "country"
    roles = {"unit": unit, "time": "year", "outcome": outcome, "treatment": treatment}
    data = {"path": shared / "data" / f"{file}.csv", **roles}
    return pw.Design.build({"name": "sdid_placebo", "data": data, **options})


def written(path, y, flags=None, roles=(), **options):
    unit, time = np.indices(y.shape).reshape(2, -1)
    flags = np.arange(len(y)) % 3 == 0 if flags is None else flags
    treated = flags[unit] & (time == time.max())
    pd.DataFrame({"u": unit, "t": time, "y": y.ravel(), "d": treated}).to_csv(path, index=False)
    data = {"path": path, "unit": "u", "time": "t", "outcome": "y", "treatment": "d", **dict(roles)}
    return pw.Design.build({"name": "sdid_placebo", "data": data, **options})


def noise(units=30, periods=20, seed=0):
    return np.random.default_rng(seed).normal(size=(units, periods))


def draws(design, count):
    rng = np.random.default_rng(1)
    return [design.draw(rng).panel for _ in range(count)]


def rms(matrix):
    return np.sqrt(np.mean(matrix**2))


def test_cps_wages_give_the_published_calibration(shared):
    model = real(shared).calibration()
    assert model.ar.tolist() == [0.01, -0.06]
    sizes = rms(model.additive), rms(model.interactive), rms(model.root) * 40**0.5
    assert sizes == pytest.approx((0.992, 0.100, 0.098), abs=5e-4)


@pytest.mark.parametrize(("law", "states"), [("min_wage", 8), ("abort_ban", 18)])
def test_chances_add_up_to_the_states_with_the_law(shared, law, states):
    flags = pd.read_csv(shared / "data" / "cps.csv", sep=";")[law]
    assert flags.sum() == states
    chances = real(shared, treatment=law).calibration().chances
    assert chances.sum() == pytest.approx(states, abs=1e-5)
    assert np.ptp(chances) > 0.5


def test_drawn_noise_has_the_autocorrelation_of_the_data(tmp_path):
    y = signal.lfilter([1], [1, -0.6, 0.3], noise(200, 150))[:, 50:] + 50 * noise(200, 1, seed=1)
    design = written(tmp_path / "a.csv", y, rank=1, additive=False, interactive=False)
    assert design.calibration().ar == pytest.approx([0.6, -0.3], abs=0.03)
    drawn = np.vstack([panel.y for panel in draws(design, 3)])
    lagged = [np.mean(drawn[:, lag:] * drawn[:, :-lag]) / drawn.var() for lag in (1, 2)]
    assert lagged == pytest.approx([0.6 / 1.3, 0.36 / 1.3 - 0.3], abs=0.03)


def test_independent_noise_keeps_the_norm_of_the_covariance(shared):
    roots = [
        real(shared, "penn", "log_gdp", "dem", noise=kind).calibration().root
        for kind in ("ar2", "independent")
    ]
    correlated, independent = (root.T @ root for root in roots)
    assert np.linalg.norm(independent) == pytest.approx(np.linalg.norm(correlated))
    np.testing.assert_allclose(independent, independent[0, 0] * np.eye(48))


def test_the_parts_add_up_to_the_truncated_svd_and_the_effect(tmp_path):
    y, path = noise(), tmp_path / "a.csv"
    left, values, right = np.linalg.svd((y - y.mean()) / y.std())
    first, second = (
        draws(written(path, y, rank=2, noise="none", **options), 1)[0]
        for options in ({"additive": False}, {"interactive": False})
    )
    np.testing.assert_allclose(first.y + second.y, left[:, :2] * values[:2] @ right[:2], atol=1e-12)
    np.testing.assert_allclose(np.diff(np.diff(second.y), axis=0), 0, atol=1e-12)
    design = written(path, y, noise="none", additive=False, interactive=False, effect=0.3)
    draw = design.draw(np.random.default_rng(0))
    np.testing.assert_array_equal(draw.panel.y, 0.3 * draw.panel.pattern.arms[0])
    assert draw.truth.tolist() == [0.3]


def test_a_block_of_at_most_the_asked_size_is_treated(tmp_path):
    options = {"treated_units": 4, "treated_periods": 3, "resample": 70}
    for panel in draws(written(tmp_path / "a.csv", noise(), **options), 20):
        assert panel.y.shape == (70, 20)
        assert panel.pattern.adoption[panel.pattern.treated].tolist() == [17] * 4


def test_units_are_treated_as_often_as_their_chances_say(tmp_path):
    design = written(tmp_path / "a.csv", noise(), treated_units=29)
    shares = np.mean([panel.pattern.adoption < 20 for panel in draws(design, 1000)], axis=0)
    np.testing.assert_allclose(shares, design.calibration().chances, atol=0.06)


def test_factors_that_separate_the_treated_are_reported(tmp_path):
    flags = np.arange(30) < 5
    panel = draws(written(tmp_path / "a.csv", noise() + 20 * flags[:, None], flags), 1)[0]
    assert panel.pattern.treated.tolist() == [0, 1, 2, 3, 4]
    assert "exactly who is treated" in panel.notes[-1]


def test_calibration_is_kept_until_the_file_changes(tmp_path):
    path = tmp_path / "a.csv"
    design = written(path, noise())
    first = design.calibration()
    assert design.model_copy(update={"effect": 1.0}).calibration() is first
    written(path, noise(seed=1))
    os.utime(path, ns=(1, 1))
    assert not np.allclose(design.calibration().additive, first.additive)


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.where(np.eye(30, 20), np.nan, noise()), {}, "complete panel"),
        (np.ones((30, 20)), {}, "outcome that varies"),
        (noise(), {"rank": 20}, "supports 19"),
        (noise(), {"treated_units": 30}, "treated_units"),
        (noise(), {"treated_periods": 20}, "treated_periods"),
        (noise(), {"roles": {"treatment": None}}, "who is treated"),
        (noise(), {"roles": {"weight": "u"}}, "`weight` does not apply"),
        (noise(), {"roles": {"outcome": ["y", "t"]}}, "one outcome"),
        (noise(), {"roles": {"path": None}}, "a file that workers can read"),
        (noise(), {"roles": {"path": "absent.csv"}}, "Cannot read"),
        (
            noise(30, 1) * np.sin(np.arange(20) / 5)
            + 1e3 * noise(30, 1, seed=1) * (np.arange(20) - 9),
            {"rank": 1},
            "not stationary",
        ),
    ],
)
def test_what_cannot_be_imitated_is_refused(tmp_path, y, options, words):
    with pytest.raises(pw.PanelweaveError, match=words):
        draws(written(tmp_path / "a.csv", y, **options), 1)
