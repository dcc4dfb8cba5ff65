"""The comparison methods that are a double difference with other weights."""

import panelweave as pw
from panelweave_peers import departures
from panelweave_peers.augmented import Augmented
from panelweave_peers.predictor_match import PredictorMatch

ADH = pw.Preset(
    "adh",
    "sc",
    "Synthetic control that matches `predictors`, weighted by how they help to fit the outcome.",
    {"unit_weights": "predictor_match"},
    PredictorMatch.cite,
    known_as=("synth", "tidysynth", "pysyncon"),
)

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
    {"time_weights": "last", "adjust": "doubly_robust"},
    "Callaway and Sant'Anna (2021). Difference-in-Differences with Multiple Time Periods.",
    remarks=departures.callaway_santanna,
    known_as=("csdid", "att_gt", "drdid", "CallawaySantAnna"),
)
