"""The comparison methods that are a double difference with other weights."""

import panelweave as pw
from panelweave_peers import departures
from panelweave_peers.augmented import Augmented

ASCM = pw.Preset(
    "ascm",
    "sc",
    "Augmented synthetic control: synthetic control with a ridge correction for a poor fit.",
    {"unit_weights": "augmented"},
    Augmented.cite,
    remarks=departures.ascm,
    known_as=("augsynth",),
)

CALLAWAY_SANTANNA = pw.Preset(
    "callaway_santanna",
    "did",
    "Difference in differences for each cohort, from its last period before adoption.",
    {"time_weights": "last"},
    "Callaway and Sant'Anna (2021). Difference-in-Differences with Multiple Time Periods.",
    remarks=departures.callaway_santanna,
    known_as=("csdid", "att_gt", "drdid", "CallawaySantAnna"),
)
