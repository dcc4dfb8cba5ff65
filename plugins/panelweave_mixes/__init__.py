"""Methods that hold other methods, and weight learners that hold other learners."""

import panelweave as pw
from panelweave_mixes.agreement import MembersAgree
from panelweave_mixes.average import Average
from panelweave_mixes.decay import Decay
from panelweave_mixes.ensemble import Ensemble
from panelweave_mixes.extrapolated import Extrapolated
from panelweave_mixes.recent import Recent
from panelweave_mixes.relative import Relative
from panelweave_mixes.similarity import Similarity
from panelweave_mixes.tuned import Tuned


@pw.hookimpl
def panelweave_methods() -> list[type]:
    return [Ensemble, Relative, Tuned]


@pw.hookimpl
def panelweave_weight_learners() -> list[type]:
    return [Average, Decay, Extrapolated, Recent, Similarity]


@pw.hookimpl
def panelweave_diagnostics() -> list[type]:
    return [MembersAgree]
