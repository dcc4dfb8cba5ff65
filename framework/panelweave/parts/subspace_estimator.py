"""The SubspaceEstimator interface: a low-rank summary of a matrix that may have holes."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import attrs
import numpy as np
import pydantic

from panelweave.core.errors import PanelweaveError, counted
from panelweave.core.notes import Note
from panelweave.core.subspace import Subspace
from panelweave.numerics.arrays import Flags, Floats
from panelweave.numerics.spectral import (
    ENERGY,
    EnergyRule,
    choose_rank,
    rule_name,
    short_side,
    too_short_to_judge,
    truncate,
)
from panelweave.parts.component import Capability, Component, offering

Rank = (
    Annotated[int, pydantic.Field(ge=1, le=10**6)]
    | Literal["gavish_donoho", "cv", "elbow", "energy"]
)


class SubspaceTrait(Capability):
    """What a subspace can declare in `offers`."""

    HOLES = "holes", "Takes missing cells"
    TRUNCATES = "truncates", "On complete data it is the truncated SVD"


class SubspaceEstimator(Component):
    """Estimates the leading singular structure of a matrix: the slot `subspace`.

    Define `estimate`. Calling an estimator checks its answer.

    Examples
    --------
    >>> import numpy as np, panelweave as pw
    >>> pw.SubspaceEstimator.build("svd")(np.outer([1.0, 2, 3], [1.0, 0, 2, 5])).rank
    1
    """

    kind: ClassVar[str] = "subspace"

    rank: Rank = pydantic.Field("gavish_donoho", description="A number, or the rule to choose it.")
    share: float = pydantic.Field(
        ENERGY, gt=0, le=1, description="The share of the sum of squares that `energy` keeps."
    )

    @pydantic.model_validator(mode="after")
    def _share_applies(self) -> SubspaceEstimator:
        if self.rank != "energy" and self.changed("share"):
            raise ValueError('`share` belongs to `rank = "energy"`. Set that, or remove it.')
        return self

    @abstractmethod
    def estimate(self, matrix: Floats, observed: Flags | None, rank: int | str) -> Subspace:
        """Decompose at `rank`. `observed` is None for complete data; other cells are zero."""

    def declares(self, trait: str) -> bool:
        """Whether this has a trait, other than by inheriting it while estimating differently."""
        return trait in self.traits() and self.keeps_shortcut("offers", "estimate")

    def __call__(
        self, matrix: Floats, observed: Flags | None = None, rank: int | None = None
    ) -> Subspace:
        """Estimate and check. `rank` overrides the option, so that replications keep theirs."""
        if observed is not None and observed.all():
            observed = None
        if observed is not None:
            if SubspaceTrait.HOLES not in self.traits():
                raise PanelweaveError(
                    f"The subspace {self.name!r} needs complete data, but its matrix has "
                    f"{counted(int((~observed).sum()), 'hole')}. Use a subspace that accepts "
                    f"holes: {offering('subspace', SubspaceTrait.HOLES)}."
                )
            matrix = np.where(observed, matrix, 0.0)
        asked: int | str = self.rank if rank is None else max(rank, 1)
        if asked == "energy":
            asked = EnergyRule.keeping(self.share)
        capped = min(asked, *matrix.shape) if isinstance(asked, int) else asked
        subspace = self.estimate(matrix, observed, capped)
        wanted = tuple((size, subspace.rank) for size in matrix.shape)
        if (shapes := (subspace.left.shape, subspace.right.shape)) != wanted:
            raise self.fault(f"factors of shapes {shapes} where {wanted} were due")
        if not np.isfinite(subspace.left.sum() + subspace.values.sum() + subspace.right.sum()):
            raise self.fault("NaN or infinite factors")
        if isinstance(asked, int) and subspace.rank < asked:
            text = (
                f"the rank was lowered from {asked} to {subspace.rank}, all that the data supports"
            )
            note = Note("rank_lowered", text)
        elif isinstance(asked, str) and too_short_to_judge(subspace.spectrum, subspace.rank):
            note = Note(
                "unreliable_rank",
                "the history is too short, or the units too few, to find the rank: the rule "
                f"{asked!r} kept {subspace.rank} of {len(subspace.spectrum)} components and may "
                "have dropped real ones, so the estimate is unreliable. Set `rank` to a number",
            )
        else:
            return subspace
        return attrs.evolve(subspace, notes=(*subspace.notes, note))


def truncated_svd(matrix: Floats, rank: int | str) -> Subspace:
    """The SVD of a complete matrix, cut at a rank or by a rule: what "truncates" promises.

    Examples
    --------
    >>> truncated_svd(np.diag([3.0, 2.0, 1.0]), 2).values.tolist()
    [3.0, 2.0]
    """
    spectrum, vectors = short_side(matrix)
    factors = truncate(matrix, spectrum, vectors, choose_rank(rank, spectrum, matrix))
    return Subspace(*factors, spectrum, rule_name(rank), basis=vectors)
