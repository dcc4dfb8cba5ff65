"""The Design interface: a simulation's data-generating process."""

from abc import abstractmethod
from typing import ClassVar

import attrs
import numpy as np

from panelweave.core.panel import Panel
from panelweave.estimands.interface import Estimand
from panelweave.numerics.arrays import Floats
from panelweave.parts.component import Component


@attrs.frozen(eq=False)
class Draw:
    """A simulated panel, the estimand to score, and its true value by key (NaN: not scored).

    `threatened` says whether a fault was planted that the checks should catch. With None, one was
    planted but is too slight to count as either a catch or a false alarm.
    """

    panel: Panel
    estimand: Estimand
    truth: Floats
    threatened: bool | None = False


class Design(Component):
    """Draws panels whose truth is known."""

    kind: ClassVar[str] = "design"

    @property
    def measures_checks(self) -> bool:
        """Whether a study of this design should run the checks, and report what they catch."""
        return False

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Draw:
        """One replication. All randomness comes from `rng`."""

    def draw_numbered(self, rng: np.random.Generator, replication: int) -> Draw:
        """What a study calls. Override it to work through a list of cases without repeats."""
        return self.draw(rng)
