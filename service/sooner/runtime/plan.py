"""A converted model, as the cache keeps it: all that is needed to serve without reading ONNX again."""

from dataclasses import dataclass, field
from typing import Any, Literal

from sooner.kernels.layers import Function, Link
from sooner.kernels.region import Multiply, RegionLayer, Rotary, Sum
from sooner.runtime.costs import Workload
from sooner.runtime.signature import Labels, Signature
from sooner.weights.archive import Stored
from sooner.weights.planes import USUAL_BITS

# Raise this when a plan's fields, or how they are chosen, change. Cached plans of other versions are never opened.
PLAN_VERSION = 14

# A region's layers that have no parameters, by the name that a plan holds.
PlainLayer = Literal["sum", "gate", "rotary", "copy"]
PLAIN_LAYERS: dict[PlainLayer, RegionLayer] = {"sum": Sum(), "gate": Multiply(), "rotary": Rotary(), "copy": None}


@dataclass(frozen=True)
class DensePlan:
    weights: Stored  # (inputs, outputs) float32
    bias: Stored  # (outputs,)
    planes: dict[str, Stored] | None  # by the fields of `Planes`


@dataclass(frozen=True)
class ElementwisePlan:
    function: Function
    operand: Stored | None


@dataclass(frozen=True)
class ChainEnds:
    """How a chain's float32 matrices stand for the graph's tensors."""

    input: str
    output: str
    scores: str  # the tensor before the link; without one, the output
    dtype: str
    shape: tuple[int, ...] | None  # of the output, with -1 for a free axis; None: the input's, but for its last axis
    swap_input: bool = False  # the product runs over the second last axis
    swap_output: bool = False
    drops_axis: bool = False  # the last weights are a vector, so the output has no axis for them


@dataclass(frozen=True)
class ChainPlan:
    ends: ChainEnds
    layers: tuple[DensePlan | ElementwisePlan, ...]
    link: Link
    kind: Literal["chain"] = "chain"

    @property
    def dense(self) -> list[DensePlan]:
        return [layer for layer in self.layers if isinstance(layer, DensePlan)]


@dataclass(frozen=True)
class RotatedPlan:
    name: str  # the graph's tensor, by which fitted planes are found
    weights: Stored  # (inputs, outputs), unless `transposed`; read only to fit planes
    transposed: bool
    bias: Stored  # (outputs,)
    planes: tuple[dict[str, Stored], ...]  # for each early resolution, by the fields of `RotatedPlane`
    columns: Stored | None = None  # the outputs of `weights` that it has, if not all


@dataclass(frozen=True)
class LayerNormPlan:
    gain: Stored  # (width,)
    bias: Stored  # (width,)
    epsilon: float
    centred: bool


@dataclass(frozen=True)
class AttentionPlan:
    heads: int
    scale: float
    mask: str | None
    relative: dict[str, Stored] | None  # by the fields of `RelativePositions`


@dataclass(frozen=True)
class OperationPlan:
    layer: RotatedPlan | ElementwisePlan | LayerNormPlan | AttentionPlan | PlainLayer
    inputs: tuple[str, ...]
    output: str


@dataclass(frozen=True)
class TokenReading:
    """A region whose output may be read at one token alone, which only a request can tell."""

    states: str  # that output
    places: str  # the tensor of the tokens that are read, with the sequences along axis 0
    pooled: frozenset[str]  # the tensors that are then needed for that token alone


@dataclass(frozen=True)
class RegionPlan:
    operations: tuple[OperationPlan, ...]
    inputs: tuple[str, ...]  # with the masks
    outputs: tuple[str, ...]
    widths: dict[str, int]  # of every tensor but the masks
    pooled: frozenset[str]  # the tensors with one row for each sequence
    reading: TokenReading | None = None
    kind: Literal["region"] = "region"

    @property
    def has_tokens(self) -> bool:
        return self.pooled != self.widths.keys()

    @property
    def products(self) -> list[tuple[OperationPlan, RotatedPlan]]:
        return [(each, each.layer) for each in self.operations if isinstance(each.layer, RotatedPlan)]


@dataclass(frozen=True)
class SubgraphPlan:
    model: Stored
    weights: dict[str, Stored]  # its large initializers
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    operators: dict[str, int]
    columns: dict[str, Labels] = field(default_factory=dict)  # of the outputs that are still ZipMap's
    tables: tuple[str, ...] = ()  # weights that are only looked up; fed as inputs, so no session copies them
    # If its outputs are worth remembering: the inputs whose values they depend on, and not only their shapes.
    remembered_by: tuple[str, ...] | None = None
    kind: Literal["onnxruntime"] = "onnxruntime"


@dataclass(frozen=True)
class LookupPlan:
    """A row of the table for each token."""

    table: Stored
    inputs: tuple[str]
    outputs: tuple[str]
    kind: Literal["lookup"] = "lookup"


StagePlan = ChainPlan | RegionPlan | SubgraphPlan | LookupPlan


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
    defaults: dict[str, Stored | list[Any] | str] = field(default_factory=dict)  # theirs; strings are not `Stored`
    unfused: bool = False  # products were taken out of FusedGemm or FusedMatMul, which release 0.1 did not layer
    layered_share: float = 0.0  # of the multiplications in products, convolutions and attention
    bits: tuple[int, ...] = USUAL_BITS  # of each early resolution
    workload: Workload = field(default_factory=Workload)

    @property
    def chains(self) -> list[ChainPlan]:
        return [stage for stage in self.stages if isinstance(stage, ChainPlan)]

    @property
    def regions(self) -> list[RegionPlan]:
        return [stage for stage in self.stages if isinstance(stage, RegionPlan)]
