"""Bilinear forms in staggered tensor panels."""

from panelweave import hookimpl
from panelweave_bilinear.designs import TuckerFourBlock, TuckerStaggered
from panelweave_bilinear.method import Bilinear
from panelweave_bilinear.reducers import Anchored, ReducedAnchors


@hookimpl
def panelweave_methods() -> list[type]:
    return [Bilinear]


@hookimpl
def panelweave_reducers() -> list[type]:
    return [Anchored, ReducedAnchors]


@hookimpl
def panelweave_designs() -> list[type]:
    return [TuckerFourBlock, TuckerStaggered]
