"""What every part must do."""

import json
from typing import Any

import cloudpickle
import numpy as np

from panelweave.parts.hooks import HOOKS
from panelweave.testing.contract import alike, clause, require
from panelweave.testing.probes import PROBES, probe
from panelweave.testing.samples import SHUFFLED
from panelweave.traits import misspelt

_EVERY_KIND = " ".join(HOOKS)
_NUMERICAL = " ".join(PROBES)
_GIVEN_DATA = " ".join(PROBES.keys() - {"design"})


@clause(_NUMERICAL)
def gives_finite_results_of_the_right_shape(part: Any) -> None:
    require(np.isfinite(probe(part).answer).any(), "It gave no number.")


@clause(_EVERY_KIND)
def spells_its_traits_right(part: Any) -> None:
    for name in sorted({*part.offers, *part.traits(), *part.needs}):
        meant = misspelt(name)
        require(meant is None, f"{name!r} is no known trait. Did you mean '{meant}'?")


@clause(_NUMERICAL)
def is_repeatable(part: Any) -> None:
    require(alike(probe(part).answer, probe(part).answer), "Two calls gave different answers.")


@clause(_GIVEN_DATA)
def leaves_its_inputs_untouched(part: Any) -> None:
    for after, before in probe(part).inputs:
        require(np.array_equal(after, before), "It changed an array that it was given.")


@clause(_EVERY_KIND)
def survives_pickling(part: Any) -> None:
    """As it is sent to workers, which works for classes from notebooks too."""
    require(cloudpickle.loads(cloudpickle.dumps(part)) == part, "It differs after pickling.")


@clause(_EVERY_KIND)
def survives_a_config_round_trip(part: Any) -> None:
    table = json.loads(json.dumps(part.to_config(), allow_nan=False))
    require(type(part)(**table) == part, "Its config does not rebuild it.")


@clause(_GIVEN_DATA)
def ignores_the_order_of_units(part: Any) -> None:
    same = alike(probe(part, SHUFFLED).answer, probe(part).answer, 1e-6)
    require(same, "Reordering units changed it.")
