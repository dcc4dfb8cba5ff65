"""The configs of a study, a comparison and a plan."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal

import pydantic

from panelweave.data.spec import DataConfig
from panelweave.diagnostics.interface import Diagnostic
from panelweave.parts.component import Component
from panelweave.pipeline.config import Settings
from panelweave.resampling.fit import Alternative
from panelweave.resampling.refitting import MOST_REFITS

MOST_RUNS = 10**7
DEFAULT_BUDGET = 500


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


class TrialSettings(Settings):
    """The keys of every config whose fits are repeated where the truth is known."""

    alternative: Alternative = pydantic.Field(
        "two-sided", description="Test only for effects `less` or `greater` than zero."
    )


class StudyConfig(TrialSettings):
    """A simulation study: every method on the same draws of every design."""

    replications: int = pydantic.Field(100, ge=1, le=MOST_RUNS, description="Draws of each design.")
    designs: Entries = _entries(..., "design", "`replications` and `optional`.")
    methods: Entries = _entries(..., "method", "`replications` and `variance`.")
    variance: Any = _variances("none")
    intervals: int | None = pydantic.Field(
        None,
        ge=1,
        le=MOST_RUNS,
        description="How many draws of each design get an interval; by default all.",
    )
    reference: str | None = pydantic.Field(
        None, description="Pair every method with the one of this label, not with all others."
    )
    diagnostics: Annotated[
        tuple[Diagnostic, ...] | None, pydantic.BeforeValidator(_one_or_many)
    ] = pydantic.Field(
        None,
        description="Run the usual checks, and these as in a fit, and report how often each gives "
        "a caution. A design with a `threat` turns the usual ones on by itself.",
    )

    @pydantic.field_validator("designs", "methods")
    @classmethod
    def _not_empty(cls, entries: list[Any]) -> list[Any]:
        if not entries:
            raise ValueError("list at least one; `panelweave list` shows the names.")
        return entries


class CompareConfig(TrialSettings):
    """Placebo backtests of some methods on one data set."""

    format_1: ClassVar[Mapping[str, Any]] = {"match": False}

    data: DataConfig
    methods: Entries = _entries([], "method", "`variance`. By default, all that apply.")
    variance: Any = _variances("auto")
    backtest: Literal["auto", "units", "periods"] = pydantic.Field(
        "auto", description="Move the treatment to control units, or to earlier periods."
    )
    match: bool = pydantic.Field(
        True,
        description="Backtest on controls like the treated in size and noise, and let `detectable` "
        "allow for the width of the real interval.",
    )
    replications: int = pydantic.Field(
        50, ge=2, le=MOST_RUNS, description="The most backtests; fewer if no more are distinct."
    )
    intervals: int | None = pydantic.Field(
        None,
        ge=1,
        le=MOST_RUNS,
        description="How many backtests get an interval: all, or 20 if no `methods` are listed.",
    )
    refits: int | None = pydantic.Field(
        None,
        ge=2,
        le=MOST_REFITS,
        description="The most refits for a backtest's interval, where `auto` chooses to resample: "
        "50, or 20 if no `methods` are listed.",
    )
    budget: float | None = pydantic.Field(
        None,
        gt=0,
        le=10**9,
        description="If no `methods` are listed, leave out the slowest so as to take about as long "
        f"as so many default fits with intervals; {DEFAULT_BUDGET} by default.",
    )
    power: float = pydantic.Field(
        0.8, ge=0.5, lt=1, description="The power at which to give the smallest detectable effect."
    )
