"""A refusal names its first cause once, and what an earlier step dropped."""

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame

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
            ["No control unit", "Dropped 18 units", "(missing: 'x')"],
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
