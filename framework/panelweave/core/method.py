"""The Method interface: a few slots, and a short function that joins them."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.component import Component
from panelweave.core.counterfactual import Counterfactual, Patch, Rows
from panelweave.core.covariates import project_covariates
from panelweave.core.holes import fill_holes
from panelweave.core.panel import Panel
from panelweave.core.sampling import Recounts
from panelweave.core.traits import Trait
from panelweave.numerics.arrays import Flags, Floats


@attrs.frozen(eq=False)
class Request:
    """Which patches the estimands need.

    In a replication `original` is the first fit: keep its tuning, start from its weights, and
    skip diagnostics. Studies skip them too, by turning `diagnose` off.
    """

    effects: bool = True
    arms: bool = False
    horizon: int = 0
    diagnose: bool = True
    original: Counterfactual | None = None


class Method(Component):
    """Turns a panel into a counterfactual.

    Its traits say which patches it gives and which data it takes. Unless they say otherwise,
    covariates are projected out, and holes dealt with, before `fit` is called.
    """

    kind: ClassVar[str] = "method"
    offers: ClassVar[frozenset[str]] = frozenset({Trait.EFFECTS})
    format_1: ClassVar[Mapping[str, Any]] = {"min_observed": 0.0}

    missing: Literal["impute", "drop", "error", "keep"] = pydantic.Field(
        "impute", description="What to do with holes in untreated cells."
    )
    max_missing: float = pydantic.Field(
        0.3, ge=0, le=1, description="Refuse to impute more than this share of untreated cells."
    )
    min_observed: float = pydantic.Field(
        0.5, ge=0, le=1, description="A unit seen in less than this share of periods is no donor."
    )

    @pydantic.model_validator(mode="after")
    def _hole_options_apply(self) -> "Method":
        if self.missing == "keep" and Trait.HOLES not in self.traits():
            raise ValueError(f'{self.name!r} cannot keep holes; use "impute", "drop" or "error".')
        if self.missing != "impute" and self.changed("max_missing"):
            raise ValueError('`max_missing` limits filling; set `missing = "impute"` or remove it.')
        return self

    @abstractmethod
    def fit(self, panel: Panel, request: Request) -> Counterfactual:
        """The patches that the request asks for. Treated outcomes must not enter `patches`."""

    def fit_together(
        self, panel: Panel, original: Counterfactual, recounts: Recounts
    ) -> list[tuple[Floats, Floats, Flags]] | None:
        """Optionally, refit B resamples of a complete panel without covariates at once.

        For each of the original's `patches`: its left and right factors, with a first axis over
        the resamples, and (B,) which converged. With None they are refitted one by one. Offer
        "batched" to be given large batches.
        """
        return None

    def objection(self, panel: Panel, request: Request) -> str | None:
        """Why this cannot serve the request here, and the way out. It is asked before fitting."""
        return None

    def remarks(self, panel: Panel, estimands: Sequence[Component]) -> Iterable[str]:
        """Warnings about these estimands on this panel, such as a departure from a namesake."""
        return ()

    def default_estimands(self) -> tuple[str, ...]:
        return ("att",)

    def __call__(self, panel: Panel, request: Request) -> Counterfactual:
        """Prepare the panel, fit and check. Replications repeat all of it."""
        coefficients = None
        notes: tuple[str, ...] = ()
        tables: tuple[tuple[str, Rows], ...] = ()
        if len(panel.covariates) and Trait.COVARIATES not in self.traits():
            panel, coefficients = project_covariates(panel)
            names = panel.labels.covariates
            tables = (("covariates", {"covariate": names, "coefficient": coefficients}),)
        if not panel.complete and self.missing == "impute":
            panel, notes = fill_holes(panel)
        found = self.fit(panel, request)
        if not isinstance(found, Counterfactual):
            raise self.fault("something other than a Counterfactual")
        for patch in found:
            _check(self, patch, panel)
        return Counterfactual(
            _restored(found.patches, coefficients),
            _restored(found.arms, coefficients),
            found.forecasts,
            (*notes, *found.notes),
            (*tables, *found.tables),
            found.converged,
            panel,
        )


def _check(method: Method, patch: Patch, panel: Panel) -> None:
    left, right, block = patch.left, patch.right, patch.block
    length = max(panel.pattern.periods, block.columns[-1] + 1)
    if right.ndim != 2 or left.shape != (len(block.rows), right.shape[1]) or len(right) < length:
        raise method.fault(
            f"factors of shapes {left.shape} and {right.shape} where "
            f"({len(block.rows)}, r) and ({length}, r) were due"
        )
    if not np.isfinite(left.sum() + right[block.columns].sum()):
        raise method.fault("a counterfactual with NaN or infinite cells")


def _restored(patches: tuple[Patch, ...], coefficients: Floats | None) -> tuple[Patch, ...]:
    """Give the covariates' part back to patches that were fitted without it."""
    if coefficients is None:
        return patches
    return tuple(
        attrs.evolve(
            patch,
            coefficients=coefficients + (0.0 if patch.coefficients is None else patch.coefficients),
        )
        for patch in patches
    )
