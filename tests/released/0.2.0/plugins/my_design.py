"""A panelweave plugin."""

import numpy as np
import pydantic

import panelweave as pw


class MyDesign(pw.Design):
    """Two random-walk factors plus noise, with five units treated for five periods."""

    name = "my_design"

    units: int = pydantic.Field(40, ge=12, description="How many units.")
    periods: int = pydantic.Field(30, ge=8, description="How many periods.")
    effect: float = pydantic.Field(1.0, description="The true effect.")

    def draw(self, rng: np.random.Generator) -> pw.Draw:
        signal = rng.normal(size=(self.units, 2)) @ rng.normal(size=(2, self.periods)).cumsum(
            axis=1
        )
        treated = np.zeros(signal.shape, bool)
        treated[:5, -5:] = True
        panel = pw.Panel.of(signal + rng.normal(size=signal.shape) + self.effect * treated, treated)
        return pw.Draw(panel, pw.Estimand.build("att"), np.array([self.effect]))


@pw.hookimpl
def panelweave_designs() -> list[type]:
    return [MyDesign]
