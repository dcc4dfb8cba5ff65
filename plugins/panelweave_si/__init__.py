"""Synthetic Interventions, and the parts it is made of."""

from panelweave import hookimpl
from panelweave_si.svd import Svd


@hookimpl
def panelweave_subspaces() -> list[type]:
    return [Svd]
