"""A refusal names its first cause once, and what an earlier step dropped."""

import numpy as np
import pytest
from click.testing import CliRunner

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave.cli.main import app

FRAME = staggered_frame()
EVER = FRAME.groupby("unit").d.transform("max")


@pytest.mark.parametrize(
    "frame, options, causes",
    [
        (FRAME[EVER], {}, ["No control unit", "not_yet_treated"]),
        (FRAME, {"donors": ["u000"]}, ["may be a donor (u006", "`exclude_donors`"]),
        (
            FRAME.assign(x=FRAME.x.where(EVER)),
            {"covariates": ["x"]},
            ["No control unit", "Dropped 18 units", "(missing: the covariate 'x')"],
        ),
        (
            FRAME[EVER | (FRAME.time != 3)],
            {"method": {"name": "sdid", "missing": "drop"}},
            ["No control unit", "Dropped 18 units with holes"],
        ),
        (
            FRAME[EVER | (FRAME.unit == "u006")].replace("u006", "Total"),
            {},
            ["No control unit", "as summaries", "`keep_summaries`"],
        ),
        (FRAME, {"anticipation": 10}, ["history is too short", "for anticipation: 10 periods"]),
        (FRAME.assign(y=np.float32(-9.9)), {"na_values": [-9.9]}, ["one of `na_values`"]),
    ],
)
def test_each_cause_is_named_once(frame, options, causes):
    with pytest.raises(pw.PanelweaveError) as refusal:
        pw.fit(frame, **ROLES, **options, variance="none")
    assert [str(refusal.value).count(cause) for cause in causes] == [1] * len(causes)


def test_the_command_line_prints_cause_and_history_as_one_plain_message(tmp_path):
    FRAME.to_csv(path := tmp_path / "data.csv", index=False)
    flags = [f"--{role}={name}" for role, name in {**ROLES, "anticipation": 10}.items()]
    message = CliRunner().invoke(app, ["fit", str(path), *flags]).stderr
    assert "Before that" in message and "\\n" not in message and message.count("\n") == 1
