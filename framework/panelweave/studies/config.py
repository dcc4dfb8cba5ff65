"""The configs of a study and of a comparison."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import pydantic

from panelweave.core.component import Component
from panelweave.data.spec import DataConfig
from panelweave.fitting.config import Settings


def _one_or_many(value: Any) -> Any:
    return [value] if isinstance(value, str | Mapping | Component) else value


Entries = Annotated[list[Any], pydantic.BeforeValidator(_one_or_many)]


def _entries(default: Any, kind: str, more: str) -> Any:
    return pydantic.Field(
        default,
        description=f"Names, or tables with `name`, options, `label`, `grid`, `tags`, {more}",
        json_schema_extra={"items": {"anyOf": [{"x-slot": kind}, {"type": "object"}]}},
    )


def _variances(default: str) -> Any:
    return pydantic.Field(
        default,
        description="The variance, or a list of them, for methods without their own.",
        json_schema_extra={"anyOf": [{"x-slot": "variance"}, {"type": "array"}]},
    )


class StudyConfig(Settings):
    """A simulation study: every method on the same draws of every design."""

    replications: int = pydantic.Field(100, ge=1, le=10**7, description="Draws of each design.")
    designs: Entries = _entries(..., "design", "`replications`.")
    methods: Entries = _entries(..., "method", "`replications` and `variance`.")
    variance: Any = _variances("none")
    reference: str | None = pydantic.Field(
        None, description="Pair every method with the one of this label, not with all others."
    )

    @pydantic.field_validator("designs", "methods")
    @classmethod
    def _not_empty(cls, entries: list[Any]) -> list[Any]:
        if not entries:
            raise ValueError("list at least one; `panelweave list` shows the names.")
        return entries


class CompareConfig(Settings):
    """Placebo backtests of some methods on one data set."""

    data: DataConfig
    methods: Entries = _entries([], "method", "`variance`. By default, all that apply.")
    variance: Any = _variances("auto")
    backtest: Literal["auto", "units", "periods"] = pydantic.Field(
        "auto", description="Move the treatment to control units, or to earlier periods."
    )
    replications: int = pydantic.Field(
        50, ge=2, le=10**7, description="The most backtests; fewer if no more are distinct."
    )
    intervals: int | None = pydantic.Field(
        None,
        ge=1,
        description="How many backtests get an interval: all, or 20 if no `methods` are listed.",
    )
    refits: int | None = pydantic.Field(
        None,
        ge=2,
        description="The most refits for a backtest's interval, where `auto` chooses to resample: "
        "50, or 20 if no `methods` are listed.",
    )
    power: float = pydantic.Field(
        0.8, ge=0.5, lt=1, description="The power at which to give the smallest detectable effect."
    )
