"""The Design interface: a simulation's data-generating process."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from panelweave.core.notes import Note
from panelweave.core.panel import Panel, Pattern
from panelweave.estimands.interface import Estimand
from panelweave.methods.interface import Method
from panelweave.methods.traits import MethodTrait
from panelweave.numerics.arrays import Floats
from panelweave.parts.component import Component


@attrs.frozen(eq=False)
class Draw:
    """A simulated panel, the estimand to score, and its true value by key (NaN: not scored).

    `threatened` says whether a fault was planted that the checks should catch. With None, one was
    planted but is too slight to count as either a catch or a false alarm.

    `alternatives` put the same question in other terms, such as an effect in place of an arm's
    outcome. A method that cannot give the estimand is scored on the first of them that it can.
    """

    panel: Panel
    estimand: Estimand
    truth: Floats
    threatened: bool | None = False
    alternatives: Sequence[Draw] = ()

    def for_method(self, method: Method) -> Draw:
        """The draw that a method is scored on. One that takes a single outcome gets the target."""
        traits = method.traits()
        forms = (self, *self.alternatives)
        draw = next((form for form in forms if form.estimand.needs.keys() <= traits), self)
        panel = draw.panel
        if len(panel.outcomes) == 1 or MethodTrait.LAYERS in traits:
            return draw
        labels = attrs.evolve(panel.labels, outcomes=panel.labels.outcomes[:1])
        pattern = Pattern.of(
            panel.pattern.arms[:1], panel.pattern.eligible, panel.pattern.ids, labels
        )
        note = Note("target_layer_only", "It takes one outcome, so it was given the target alone.")
        alone = attrs.evolve(panel, pattern=pattern, notes=(*panel.notes, note))
        return attrs.evolve(draw, panel=alone.with_outcomes(panel.y))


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
