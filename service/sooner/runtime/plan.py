"""A converted model, as the cache keeps it: all that is needed to serve without reading ONNX again."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Dense, Elementwise, Floats, Link
from sooner.kernels.region import Attention, RegionLayer
from sooner.kernels.rotated import RotatedPlane
from sooner.runtime.costs import Workload
from sooner.runtime.signature import Labels, Signature, Tensors
from sooner.weights.planes import USUAL_BITS

# Raise this when a plan's classes change, the kernels' layers among them, or how their values are chosen. Cached plans
# of other versions are never opened.
PLAN_VERSION = 15

# A dense product: as the converter found it in the graph, or with its planes.
_Product = TypeVar("_Product")


@dataclass(frozen=True)
class ChainPlan(Generic[_Product]):
    """Layers, and how their float32 matrices stand for the graph's tensors."""

    layers: tuple[_Product | Elementwise, ...]
    link: Link
    input: str
    output: str
    scores: str  # the tensor before the link; without one, the output
    dtype: str
    shape: tuple[int, ...] | None  # of the output, with -1 for a free axis; None: the input's, but for its last axis
    swap_input: bool  # the product runs over the second last axis
    swap_output: bool
    drops_axis: bool  # the last weights are a vector, so the output has no axis for them

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.input,)

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.scores, self.output

    @property
    def dense(self) -> list[_Product]:
        return [layer for layer in self.layers if not isinstance(layer, Elementwise)]


@dataclass(frozen=True)
class Rotated:
    """A region's dense product."""

    name: str  # the graph's tensor, by which fitted planes are found
    planes: tuple[RotatedPlane, ...]  # for each early resolution
    bias: Floats  # (outputs,)
    weights: Floats  # (inputs, outputs), unless `transposed`; read only to fit planes
    transposed: bool
    columns: NDArray[np.int64] | None  # the outputs of `weights` that it has, if not all


@dataclass(frozen=True)
class OperationPlan(Generic[_Product]):
    layer: _Product | RegionLayer
    inputs: tuple[str, ...]
    output: str

    @property
    def reads(self) -> tuple[str, ...]:
        mask = self.layer.mask if isinstance(self.layer, Attention) else None
        return (*self.inputs, mask) if mask else self.inputs


@dataclass(frozen=True)
class TokenReading:
    """A region whose output may be read at one token alone, which only a request can tell."""

    states: str  # that output
    places: str  # the tensor of the tokens that are read, with the sequences along axis 0
    pooled: frozenset[str]  # the tensors that are then needed for that token alone


@dataclass(frozen=True)
class RegionPlan(Generic[_Product]):
    operations: tuple[OperationPlan[_Product], ...]
    inputs: tuple[str, ...]  # with the masks
    outputs: tuple[str, ...]
    widths: dict[str, int]  # of every tensor but the masks
    pooled: frozenset[str]  # the tensors with one row for each sequence
    reading: TokenReading | None = None

    @property
    def has_tokens(self) -> bool:
        return self.pooled != self.widths.keys()

    @property
    def tensors_in(self) -> set[str]:
        """The inputs that hold rows of values: all but the masks."""
        return self.widths.keys() & self.inputs


@dataclass(frozen=True)
class SubgraphPlan:
    model: NDArray[np.uint8]
    weights: Tensors  # its large initializers
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    operators: dict[str, int]
    columns: dict[str, Labels] = field(default_factory=dict)  # of the outputs that are still ZipMap's
    tables: tuple[str, ...] = ()  # weights that are only looked up; fed as inputs, so no session copies them
    # If its outputs are worth remembering: the inputs whose values they depend on, and not only their shapes.
    remembered_by: tuple[str, ...] | None = None


@dataclass(frozen=True)
class LookupPlan:
    """A row of the table for each token."""

    table: Floats
    inputs: tuple[str]
    outputs: tuple[str]


StagePlan = ChainPlan[Dense] | RegionPlan[Rotated] | SubgraphPlan | LookupPlan


@dataclass(frozen=True)
class Plan:
    signature: Signature
    stages: tuple[StagePlan, ...]
    scores: tuple[str, ...]  # the tensors that make the head's scores
    scores_are_labels: bool = False  # no score decides the label, so the label stands in, one-hot
    exact: SubgraphPlan | None = None  # takes the place of the stages at the last resolution
    block: int | None = None  # independent rows that must be run exactly this many at a time
    row_major: frozenset[str] = frozenset()  # tensors between stages that hold one row after another along axis 0
    notes: tuple[str, ...] = ()
    warning: str | None = None  # logged at every load
    overriding: "Plan | None" = None  # for requests that give an optional input: it takes all of those as inputs
    defaults: dict[str, Any] = field(default_factory=dict)  # theirs: arrays, or nested lists of strings
    unfused: bool = False  # products were taken out of FusedGemm or FusedMatMul, which release 0.1 did not layer
    layered_share: float = 0.0  # of the multiplications in products, convolutions and attention
    bits: tuple[int, ...] = USUAL_BITS  # of each early resolution
    workload: Workload = field(default_factory=Workload)

    @property
    def chains(self) -> list[ChainPlan[Dense]]:
        return [stage for stage in self.stages if isinstance(stage, ChainPlan)]

    @property
    def regions(self) -> list[RegionPlan[Rotated]]:
        return [stage for stage in self.stages if isinstance(stage, RegionPlan)]

    @property
    def rotated(self) -> list[Rotated]:
        return [each.layer for region in self.regions for each in region.operations if isinstance(each.layer, Rotated)]

    @property
    def only_chain(self) -> ChainPlan[Dense] | None:
        """The chain that is the whole model, each of the model's rows being one row of its matrices."""
        signature, chain = self.signature, self.stages[0]
        is_alone = len(self.stages) == 1 and self.exact is None
        takes_any_rows = signature.independent_rows and self.block is None
        if not (isinstance(chain, ChainPlan) and is_alone and takes_any_rows):
            return None
        whole = [spec.name for spec in (*signature.inputs, *signature.outputs)] == [chain.input, chain.output]
        plain = chain.shape is not None and not (chain.swap_input or chain.swap_output)
        has_its_rows = whole and signature.inputs[0].plain_row_size == chain.dense[0].weights.shape[0]
        return chain if plain and has_its_rows and self.scores == (chain.scores,) else None
