"""The config of a plan."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from panelweave.data.spec import Column, DataConfig, LabelList
from panelweave.methods.interface import Method
from panelweave.parts.component import slot
from panelweave.studies.config import TrialSettings
from panelweave.variances.interface import VarianceEstimator

ARM_NAMES = "ABCDEFGHIJKL"
_MOST_COUNT = 10**6
_COUNT_SCHEMA = {"type": "integer", "minimum": 1, "maximum": _MOST_COUNT}


def _distinct(value: Any) -> Any:
    listed = np.iterable(value) and not isinstance(value, str)
    counts = list(itertools.islice(value, 1000)) if listed else [value]
    return [count for place, count in enumerate(counts) if count not in counts[:place]]


Counts = Annotated[
    list[Annotated[int, pydantic.Field(ge=1, le=_MOST_COUNT)]],
    pydantic.Field(min_length=1, max_length=100),
    pydantic.BeforeValidator(_distinct),
    pydantic.WithJsonSchema(
        {**_COUNT_SCHEMA, "type": ["integer", "array"], "items": _COUNT_SCHEMA}
    ),
]


class PlanConfig(TrialSettings):
    """An experiment to plan from an untreated history."""

    data: DataConfig
    size: Counts | None = pydantic.Field(
        None, description="Units to treat in each arm, or a list; by default, those of `include`."
    )
    duration: Counts = pydantic.Field(description="Periods of treatment, or a list.")
    arms: int = pydantic.Field(
        1, ge=1, le=len(ARM_NAMES), description="How many treatments to compare with each other."
    )
    include: LabelList = pydantic.Field([], description="Units that must be treated.")
    exclude: LabelList = pydantic.Field(
        [], description="Units that may not be treated. They remain donors."
    )
    max_share: float | None = pydantic.Field(
        None, gt=0, le=1, description="The most of the total outcome that the treated may hold."
    )
    cost: Column | None = pydantic.Field(None, description="A column with each unit's cost.")
    budget: float | None = pydantic.Field(
        None, ge=0, description="The most that the treated units may cost together."
    )
    assumed_return: float | None = pydantic.Field(
        None,
        gt=0,
        description="The extra outcome that a unit of spend is assumed to bring. With it, the "
        "plan gives the budget at which that return can be detected.",
    )
    method: Method = slot("sdid")
    variance: VarianceEstimator = slot("auto")
    power: float = pydantic.Field(
        0.8, ge=0.5, lt=1, description="The power at which to give the smallest detectable effect."
    )
    top: int = pydantic.Field(
        5,
        ge=1,
        le=1000,
        description="How many sets to recommend for each size and duration. With several `arms`, "
        "how many designs; one by default.",
    )
    windows: int = pydantic.Field(
        8, ge=2, le=1000, description="The most past windows in which each set is backtested."
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _one_design_by_default(cls, table: Any) -> Any:
        several = isinstance(table, Mapping) and table.get("arms", 1) not in (1, "1")
        return {"top": 1, **table} if several else table

    @property
    def total_spend(self) -> float | None:
        """The experiment's spend, if the role `spend` is one total and not a column."""
        return self.data.spend if isinstance(self.data.spend, float) else None

    @pydantic.model_validator(mode="after")
    def _can_be_planned(self) -> Self:
        if self.size is None and not self.include:
            raise ValueError(
                "give `size`, the number of units to treat, or name them in `include`."
            )
        if self.budget is not None and self.cost is None:
            raise ValueError("`budget` needs `cost`, the column with each unit's cost.")
        for key in ("treatment", "adoption", "treated"):
            if getattr(self.data, key) is not None:
                raise ValueError(
                    f"a plan takes a history without treatment. Remove `data.{key}`, and keep only "
                    "untreated periods; `include` names units that must be treated."
                )
        return self
