"""A study of threats counts each check's catches, false alarms and silent misses."""

import numpy as np
import pandas as pd
import pytest

import panelweave as pw
from panels import ROLES, adopting, factor_outcomes, long_frame
from panelweave.parts.registry import registry


class ZeroCell(pw.Diagnostic):
    """Sees a closed donor, and nothing else."""

    name = "zero_cell"

    def diagnose(self, fit, refits):
        return pw.Diagnosis("caution" if (fit.panel.y == 0).any() else "ok")


class EveryThird(pw.Design):
    """Draw n has a threat unless n is a multiple of 3. Every other draw has a zero cell."""

    name = "every_third"

    def draw(self, rng):
        return self.draw_numbered(rng, 0)

    def draw_numbered(self, rng, replication):
        y = 5 + rng.normal(size=(12, 10))
        y[-1, 0] *= replication % 2
        threatened = None if replication == 11 else replication % 3 > 0
        panel = pw.Panel.of(y, adopting(12, 10, [7]))
        return pw.Draw(panel, pw.Estimand.build("att"), np.full(1, 100.0), threatened)


@pytest.fixture(autouse=True)
def registered():
    pw.register(ZeroCell)
    yield
    registry.unregister(ZeroCell)


def test_the_rates_are_shares_of_the_runs_that_count_and_survive_a_resume(tmp_path):
    config = {"designs": [EveryThird()], "methods": ["did"], "replications": 12, "diagnostics": []}
    study = pw.study(config, out=tmp_path)
    rows = study.checks.set_index("check")
    own = rows.loc["zero_cell", ["runs", "caught", "false_alarms", "silent_misses"]]
    assert own.tolist() == pytest.approx([11, 4 / 7, 2 / 4, 5 / 11])
    assert rows.caught["any"] == rows.caught.max() == study.summary.caught[0]
    again = pw.study(config, out=tmp_path)
    assert again.timing.reused[0] == 12
    pd.testing.assert_frame_equal(again.checks, study.checks)
    assert len(pd.read_csv(tmp_path / "checks.csv")) == len(rows)


def test_a_threat_turns_on_the_checks_and_an_interval(tmp_path):
    y = 50 + factor_outcomes(np.random.default_rng(0), 14, 15)
    long_frame(y, adopting(14, 15, [])).to_csv(tmp_path / "panel.csv")
    data = {"path": str(tmp_path / "panel.csv"), **ROLES, "treatment": None}
    plain = {"name": "real_placebo", "data": data}
    config = {"designs": [plain], "methods": ["sdid"], "replications": 2}
    assert pw.study(config).checks.empty
    study = pw.study(config | {"designs": [plain | {"grid": {"threat": ["none", "donor_closed"]}}]})
    rows = study.checks.query("check == 'zero_cell'")
    np.testing.assert_equal(rows[["false_alarms", "caught"]].to_numpy(), [[0, np.nan], [np.nan, 1]])
    assert study.summary.intervals.tolist() == [2, 2] and "100%" in study.text()
    pd.testing.assert_frame_equal(pw.study(study.config).checks, study.checks)
