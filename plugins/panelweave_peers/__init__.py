"""The field's standard estimators, for comparison."""

from panelweave import Preset, hookimpl
from panelweave_peers.augmented import Augmented
from panelweave_peers.clustered import Clustered
from panelweave_peers.gsynth import Gsynth
from panelweave_peers.imputation import Imputation
from panelweave_peers.last_period import Last
from panelweave_peers.predictor_match import PredictorMatch
from panelweave_peers.presets import ADH, ASCM, CALLAWAY_SANTANNA
from panelweave_peers.twfe import Twfe


@hookimpl
def panelweave_methods() -> list[type | Preset]:
    return [ADH, ASCM, CALLAWAY_SANTANNA, Imputation, Gsynth, Twfe]


@hookimpl
def panelweave_weight_learners() -> list[type]:
    return [Augmented, Last, PredictorMatch]


@hookimpl
def panelweave_variances() -> list[type]:
    return [Clustered]
