"""The options that every method has, for the steps that the framework takes around its fit."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import pydantic

from panelweave.core.panel import Panel
from panelweave.methods.request import Request
from panelweave.methods.traits import MethodTrait
from panelweave.parts.component import Component
from panelweave.parts.forecaster import Forecaster, ForecasterTrait
from panelweave.parts.reducer import MaskReducer, ReducerTrait

_DEFAULT_FORECASTER = "blend"


class HoleOptions(Component):
    """What happens to missing untreated cells before the method sees the panel."""

    format_1: ClassVar[Mapping[str, Any]] = {"min_observed": 0.0}

    missing: Literal["impute", "drop", "error", "keep"] = pydantic.Field(
        "impute", description="What to do with holes in untreated cells."
    )
    max_missing: float = pydantic.Field(
        0.3, ge=0, le=1, description="Refuse to impute more than this share of untreated cells."
    )
    refill: Literal["updated", "afresh"] | None = pydantic.Field(
        None,
        description="How refits fill holes: `updated` from the first fit's factors, which is "
        "quicker and the default with the variances `auto` and `scaled_placebo`; or `afresh`.",
    )
    min_observed: float = pydantic.Field(
        0.5, ge=0, le=1, description="A unit seen in less than this share of periods is no donor."
    )

    @pydantic.model_validator(mode="after")
    def _hole_options_apply(self) -> Self:
        if self.missing == "keep" and not (MethodTrait.HOLES in self.traits() or self.skips_holes):
            raise ValueError(f'{self.name!r} cannot keep holes; use "impute", "drop" or "error".')
        if self.missing != "impute" and self.changed("max_missing"):
            raise ValueError('`max_missing` limits filling; set `missing = "impute"` or remove it.')
        if self.missing != "impute" and self.refill:
            raise ValueError('`refill` is about filling; set `missing = "impute"` or remove it.')
        return self

    @property
    def skips_holes(self) -> bool:
        """Whether its reducer cuts the blocks around missing cells, so that none needs a value."""
        reducers = (part for _, part in self.held() if isinstance(part, MaskReducer))
        return any(ReducerTrait.HOLES in reducer.traits() for reducer in reducers)

    def filled(self, panel: Panel) -> tuple[Panel, tuple[str, ...]]:
        """The panel that `fit` gets in place of one whose holes are kept, and any warnings."""
        return panel, ()


class ForecastOptions(Component):
    """How the paths of a method without forecasts of its own are carried past the panel's end."""

    forecaster: Forecaster | None = pydantic.Field(
        None, description=f"Carries the time factors forward; `{_DEFAULT_FORECASTER}` if not given."
    )
    cycle: Annotated[int, pydantic.Field(ge=2, le=10**6)] | Literal["auto", "none"] = (
        pydantic.Field(
            "auto", description="Periods in a season, such as 7; by default what the dates imply."
        )
    )
    persistence: Annotated[float, pydantic.Field(ge=0, le=1)] | Literal["auto"] = pydantic.Field(
        "auto", description="The share of a unit's own residual that lasts a step, in forecasts."
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        super().__pydantic_init_subclass__(**kwargs)
        has_paths = {MethodTrait.EFFECTS, MethodTrait.ARMS} & cls.offers
        if has_paths and MethodTrait.FORECASTS not in cls.offers:
            cls.offers = frozenset(cls.offers) | {MethodTrait.FORECASTS, MethodTrait.EXTENDED}

    @classmethod
    def _inherited_forecast_options(cls) -> list[str]:
        """Those that the method has not declared for a use of its own."""
        subclasses = cls.__mro__[: cls.__mro__.index(ForecastOptions)]
        own = {key for subclass in subclasses for key in inspect.get_annotations(subclass)}
        forecasts_itself = "forecaster" in own and MethodTrait.EXTENDED not in cls.offers
        return [] if forecasts_itself else [k for k in ForecastOptions.model_fields if k not in own]

    def _given_forecast_options(self) -> list[str]:
        return [key for key in self._inherited_forecast_options() if self.changed(key)]

    @pydantic.model_validator(mode="after")
    def _forecast_options_apply(self) -> Self:
        given = self._given_forecast_options()
        if given and MethodTrait.EXTENDED not in self.traits():
            raise ValueError(f"{self.name!r} makes no use of `{given[0]}`. Remove it.")
        separate = self.forecaster and ForecasterTrait.SEPARATE in self.forecaster.traits()
        if separate and "persistence" in given:
            raise ValueError("this forecaster takes each unit whole; remove `persistence`.")
        return self

    def season(self, panel: Panel) -> int | None:
        """The number of periods in the cycle that forecasts go by, if any."""
        implied = panel.labels.calendar.cycle if self.cycle == "auto" else None
        return self.cycle if isinstance(self.cycle, int) else implied

    def serving(self, request: Request) -> Self:
        """This method, with the default forecaster if the request needs one and none is named."""
        if request.horizon and self.forecaster is None and MethodTrait.EXTENDED in self.traits():
            return self.model_copy(update={"forecaster": Forecaster.build(_DEFAULT_FORECASTER)})
        return self
