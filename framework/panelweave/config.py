"""The config of one fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pydantic

from panelweave.core.panel import Panel
from panelweave.data.spec import DataConfig
from panelweave.diagnostics.interface import Diagnostic
from panelweave.estimands.interface import Estimand
from panelweave.methods.interface import Method
from panelweave.parts.component import refusing, slot
from panelweave.pipeline.config import Settings, read_config
from panelweave.resampling.fit import Alternative
from panelweave.variances.interface import VarianceEstimator


class Config(Settings):
    """One fit: the data, the method, what to estimate and how to get intervals."""

    data: DataConfig
    method: Method = slot("sdid")
    variance: VarianceEstimator = slot("auto")
    alternative: Alternative = pydantic.Field(
        "two-sided", description="Test only for effects `less` or `greater` than zero."
    )
    estimands: tuple[Estimand, ...] = pydantic.Field(
        (), description="What to estimate; the method's default if empty."
    )
    diagnostics: tuple[Diagnostic, ...] = pydantic.Field(
        (), description="Checks to run with the fit however slow, or to give options to."
    )

    @pydantic.field_validator("estimands", "diagnostics", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        if value is None:
            return ()
        return [value] if isinstance(value, str | Mapping | Estimand | Diagnostic) else value

    @classmethod
    def of(cls, source: str | Path | Mapping[str, Any], data: Any = None) -> Self:
        """The config in a file or a table. A Panel given as `data` has its roles already."""
        with refusing():
            config = cls.model_validate(read_config(source))
        if isinstance(data, Panel):
            config.data.refuse_options("a Panel, which has its roles", *DataConfig.model_fields)
        return config

    def for_inference(self) -> dict[str, Any]:
        """The settings that a Fit keeps for its variances and checks."""
        keys = "level", "alternative", "seed", "jobs"
        return {key: getattr(self, key) for key in keys} | {"progress": True}

    def without_path(self) -> Self:
        """The config of a fit whose data was given directly."""
        return self.model_copy(update={"data": self.data.model_copy(update={"path": None})})

    def chosen_estimands(self) -> tuple[Estimand, ...]:
        return self.estimands or tuple(map(Estimand.build, self.method.default_estimands()))
