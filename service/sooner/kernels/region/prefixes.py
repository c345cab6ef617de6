"""A decoder's rows often begin alike, as with a reranker's instruction and query. That prefix is computed once.

Within a call, the first sequence computes it for the others. A request's later calls get what its first one computed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import xxhash

from sooner.kernels.layers import Floats
from sooner.kernels.region.layout import HIDDEN, Shared


@dataclass(frozen=True, eq=False)
class Prefix:
    """One request's. What is kept for it is never used for another, whose time would then tell of this one's texts."""

    tokens: int


class Computed(NamedTuple):
    digest: bytes  # of the inputs and masks that it was computed from
    shared: Shared
    outputs: dict[str, Floats]  # (tokens, width)


def shared_tokens(inputs: Sequence[Floats], masks: Sequence[Floats], limit: int) -> int:
    """How many of the first tokens are the same in all sequences, and see none of the later ones."""
    if not all(mask.shape[2] > 1 and mask[0, 0, 0, 1] <= HIDDEN for mask in masks):
        return 0
    for values in inputs:
        differs = (values[1:, :limit] != values[0, :limit]).any(axis=(0, 2))
        limit = int(differs.argmax()) if differs.any() else limit
    for mask in masks:
        own, later = mask[:, :, :limit, :limit], mask[:, :, :limit, limit:]
        sees_itself = (own.diagonal(axis1=2, axis2=3) > HIDDEN).all()
        if not (sees_itself and (own == own[0]).all() and (later <= HIDDEN).all()):
            return 0
    return limit


def digest_of(inputs: Sequence[Floats], masks: Sequence[Floats], tokens: int) -> bytes:
    parts = [values[0, :tokens] for values in inputs] + [mask[0, :, :tokens, :tokens] for mask in masks]
    return xxhash.xxh3_128_digest(b"".join(part.tobytes() for part in parts))
