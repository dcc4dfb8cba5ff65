"""The `weights` option of the parts that average their members."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pydantic

from panelweave.toolkit import Floats, counted

MOST_MEMBERS = 100
MemberWeights = tuple[Annotated[float, pydantic.Field(ge=0, le=1e12)], ...] | None


def member_shares(weights: Sequence[float] | None, members: int) -> Floats:
    """The members' weights, scaled to sum to one. They are equal if none are given."""
    if not 1 <= members <= MOST_MEMBERS:
        raise ValueError(f"`members` takes 1 to {MOST_MEMBERS} parts; got {members}.")
    shares = np.ones(members) if weights is None else np.array(weights, float)
    if len(shares) != members:
        raise ValueError(
            f"`weights` has {counted(len(shares), 'number')} for {counted(members, 'member')}. "
            "Give one for each, or remove it."
        )
    if not shares.any():
        raise ValueError("`weights` are all zero. Give some member a positive weight.")
    return shares / float(shares.sum())
