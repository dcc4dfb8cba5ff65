"""Synthetic difference in differences, its presets, and the parts it is made of."""

from panelweave import hookimpl
from panelweave_sdid import presets
from panelweave_sdid.fixed_weights import Fixed, Uniform, Zero
from panelweave_sdid.method import Sdid
from panelweave_sdid.placebo_study import SdidPlacebo
from panelweave_sdid.propensity import Propensity
from panelweave_sdid.reducers import NeverTreated, NotYetTreated
from panelweave_sdid.simplex import Simplex


@hookimpl
def panelweave_methods() -> list[type]:
    return [Sdid, presets.Sc, presets.ScReg, presets.Did, presets.Difp, presets.DifpReg]


@hookimpl
def panelweave_weight_learners() -> list[type]:
    return [Simplex, Uniform, Zero, Fixed, Propensity]


@hookimpl
def panelweave_reducers() -> list[type]:
    return [NeverTreated, NotYetTreated]


@hookimpl
def panelweave_designs() -> list[type]:
    return [SdidPlacebo]
