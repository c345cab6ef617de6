"""`Region` lays operations out for the kernel in `passes.py`, and checks every size that the kernel relies on."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.arrays import floats, scratch_arrays
from sooner.kernels.layers import CODES, Elementwise, Floats
from sooner.kernels.loading import load
from sooner.kernels.pool import Pool
from sooner.kernels.region import layout
from sooner.kernels.region.layout import Batch, Mask, Memory, Port, Shared, Slot
from sooner.kernels.region.operations import Attention, LayerNorm, Multiply, Operation, Rotary, Sum
from sooner.kernels.region.prefixes import Computed, Prefix, digest_of, shared_tokens
from sooner.kernels.rotated import ALIGNMENT, DEPTHS, RotatedPlane, bits_with_tokens, input_bytes, padded

# With fewer multiplications, a call ends before a sleeping helper is awake.
_PARALLEL_WORK = 4_000_000
_NO_TABLE = np.empty((0, 0), np.float32)
_NOTHING_SHARED = Shared(0, False, np.empty((0, 0, 0), np.float32), np.zeros(1))


class Region:
    """Each tensor is (sequences, tokens, width), or (sequences, width) if it is `pooled`: of one token alone."""

    def __init__(
        self,
        operations: Sequence[Operation],
        widths: Mapping[str, int],
        pooled: Collection[str],
        outputs: Sequence[str],
        threads: int = 1,
        pooled_token: Literal["first", "last"] = "first",
    ) -> None:
        forms = {name: (width, name in pooled) for name, width in widths.items()}
        operations = list(_with_picks(operations, forms))
        made = {operation.output for operation in operations}
        inputs = list(dict.fromkeys(name for each in operations for name in each.inputs if name not in made))
        slots = _assign_slots(operations, forms, inputs, outputs)
        self._inputs, self._outputs = ({name: slots[name] for name in names} for names in (inputs, outputs))
        self._reads_last = pooled_token == "last"

        self._masks: dict[str, set[int]] = {}  # with the numbers of heads that read each
        self._program = self._lay_out(operations, slots)
        steps, products, attentions = self._program[:3]
        self._row_floats = max(slot.offset + slot.stride for slot in slots.values())
        self._blocks = max((len(each.scales) // DEPTHS[0] + 2 for each in products), default=0)
        self._weights = sum(len(each.scales) * len(each.steps) for each in products)
        attending = [(step, attentions[step.layer]) for step in steps if step.kind == layout.ATTENTION]
        self._key_stride = max((step.second.stride for step, _ in attending), default=0)
        self._head_width = max((step.first.width // each.heads for step, each in attending), default=0) + 16
        reads_first = not self._reads_last and any(step.output.pooled for step in steps)
        self._may_share = bool(self._masks) and all(each.mask >= 0 for each in attentions) and not reads_first
        self._known = WeakKeyDictionary[Prefix, Computed]()

        (bits,) = {each.bits for each in products} or {16}
        # A model's two planes are compiled together, since they share most of the code.
        planes = bits_with_tokens() if bits in bits_with_tokens() else (bits,)
        self._block_lanes = layout.block_lanes(bits)
        has_relative = any(each.relative_keys.size for each in attentions)
        self._run = load("sooner.kernels.region.passes:run", planes=planes, has_relative=has_relative)
        self._pool = Pool(threads)

    def run(
        self, tensors: Mapping[str, NDArray[Any]], lengths: NDArray[np.int64], tokens: int, prefix: Prefix | None = None
    ) -> tuple[dict[str, Floats], Floats]:
        """The outputs, which are zero past each sequence's length, and each sequence's noise."""
        count, sizes = len(lengths), lengths.tolist()
        shortest, longest = min(sizes, default=1), max(sizes, default=0)
        _require(shortest >= 1 and longest <= tokens, "the lengths")

        def shape(slot: Slot) -> tuple[int, int, int]:
            return count, 1 if slot.pooled else tokens, slot.width

        inputs = tuple(Port(slot, _shaped(tensors[name], shape(slot), name)) for name, slot in self._inputs.items())
        masks = [_mask(tensors[name], count, heads, tokens) for name, heads in self._masks.items()]
        outputs = tuple(Port(slot, np.zeros(shape(slot), np.float32)) for slot in self._outputs.values())
        noise = np.zeros(count, np.float32)
        limit = min(shortest - 1, prefix.tokens if prefix else tokens if count > 1 else 0)
        computed = self._computed(prefix, inputs, masks, limit) if limit and self._may_share else None
        shared = computed.shared if computed else _NOTHING_SHARED
        batch = Batch(
            np.array(sizes, np.int64), self._reads_last, shared, inputs, outputs, tuple(map(Mask, masks)), noise
        )
        with self._pool.team(self._weights * sum(sizes) >= _PARALLEL_WORK) as team:
            rows = max(longest, team.threads * layout.CACHED_ROWS)
            self._run(team, self._program, batch, self._memory(rows, team.threads))

        results = {}
        for name, (slot, values) in zip(self._outputs, outputs, strict=True):
            results[name] = values[:, 0] if slot.pooled else values
        if computed:
            self._complete(computed, results, prefix)
        return results, noise

    def _computed(
        self, prefix: Prefix | None, ports: Sequence[Port], masks: Sequence[Floats], limit: int
    ) -> Computed | None:
        """What the sequences share of their first `limit` tokens: as an earlier call left it, or else room for it."""
        inputs = [values for slot, values in ports if not slot.pooled]
        if not (tokens := shared_tokens(inputs, masks, limit)):
            return None
        digest = digest_of(inputs, masks, tokens) if prefix else b""
        if prefix and (known := self._known.get(prefix)) and known.digest == digest:
            return known
        states = floats(np.empty((len(self._program.attentions), 2, tokens * self._key_stride), np.float32))
        return Computed(digest, Shared(tokens, False, states, np.zeros(1)), {})

    def _complete(self, computed: Computed, results: Mapping[str, Floats], prefix: Prefix | None) -> None:
        """Gives every sequence the shared tokens' outputs, and keeps the prefix for the request's next call."""
        shared = computed.shared
        for name, values in results.items():
            if not self._outputs[name].pooled:
                if not shared.is_known:
                    computed.outputs[name] = values[0, : shared.tokens].copy()
                values[:, : shared.tokens] = computed.outputs[name]
        if prefix and not shared.is_known:
            if len(self._known) > self._pool.threads:  # no more requests than that run at once
                self._known.clear()
            self._known[prefix] = computed._replace(shared=shared._replace(is_known=True))

    def _memory(self, rows: int, threads: int) -> Memory:
        return Memory._make(
            scratch_arrays(
                (np.float32, rows * self._row_floats),
                (np.int32, self._blocks, rows, self._block_lanes),
                (np.float64, rows),
                (np.int64, rows + 1),
                (np.int32, len(self._masks) + 1, 3, rows),
                (np.float32, threads, self._head_width * layout.HEAD_FLOATS),
            )
        )

    def _lay_out(self, operations: Sequence[Operation], slots: Mapping[str, Slot]) -> layout.Program:
        kinds = layout.PRODUCT, layout.ATTENTION, layout.ELEMENTWISE, layout.NORM
        steps, layers, last_rounding = [], {kind: list[Any]() for kind in kinds}, None
        for operation in operations:
            output, inputs = slots[operation.output], [slots[name] for name in operation.inputs]
            kind, layer, fits = self._describe(operation, output, inputs)
            _require(fits, f"the widths of {operation.output!r} and its inputs")
            if kind == layout.PRODUCT:
                rounding = operation.inputs, layer.shifts.tobytes(), layer.scales.tobytes()
                layer, last_rounding = layer._replace(is_rounded=rounding == last_rounding), rounding
            alike = layers.get(kind, [])
            steps.append(layout.Step(kind, len(alike), output, *(inputs * 3)[:3]))
            alike.append(layer)
        return layout.Program(tuple(steps), *(tuple(layers[kind]) for kind in kinds))

    def _describe(self, operation: Operation, output: Slot, inputs: Sequence[Slot]) -> tuple[int, Any, bool]:
        """Its kind of step, its parameters, and whether its sizes fit together."""
        width, widths = output.width, [slot.width for slot in inputs]
        in_step = all(slot.pooled == output.pooled for slot in inputs)
        match layer := operation.layer:
            case RotatedPlane():
                vectors = [floats(each) for each in (layer.shifts, layer.scales, layer.steps, layer.bias)]
                depth, columns = _aligned(widths[0]), _aligned(width)
                fits = [len(each) for each in vectors] == [depth, depth, columns, columns]
                fits &= layer.digits.shape == (columns // ALIGNMENT, depth, input_bytes(layer.bits))
                return (
                    layout.PRODUCT,
                    layout.Product._make([layer.bits, layer.digits, *vectors, False]),
                    fits and in_step,
                )
            case Attention(heads, scale, mask, relative):
                queries, keys, values = inputs
                tables = (floats(relative.keys), floats(relative.queries)) if relative else (_NO_TABLE, _NO_TABLE)
                fits = queries.width == width and width % heads == 0 and queries.pooled == output.pooled
                fits &= keys[1:] == values[1:] and not keys.pooled
                fits &= width % keys.width == 0 and heads % (width // keys.width) == 0
                fits &= not relative or (tables[0].shape == tables[1].shape == (width, tables[0].shape[1] | 1))
                if mask:
                    self._masks.setdefault(mask, set()).add(heads)
                index = list(self._masks).index(mask) if mask else -1
                return layout.ATTENTION, layout.Heads(heads, scale, index, *tables), fits
            case Elementwise(function, operand):
                operand = np.zeros(1, np.float32) if operand is None else floats(operand)
                fits = widths == [width] and (function not in ("add", "multiply", "divide") or len(operand) == width)
                return layout.ELEMENTWISE, layout.Function(CODES[function], padded(operand)), fits and in_step
            case LayerNorm(gain, bias, epsilon, centred):
                fits = widths == [width] and width % len(gain) == 0 and len(bias) == len(gain)
                return layout.NORM, layout.Norm(floats(gain), floats(bias), epsilon, centred), fits and in_step
            case Sum() | Multiply():
                return layout.SUM if layer == Sum() else layout.MULTIPLY, None, widths == [width] * 2 and in_step
            case Rotary():
                head = widths[1]
                return layout.ROTARY, None, widths == [width, head, head] and width % head == head % 2 == 0 and in_step
        return layout.COPY, None, widths == [width] and output.pooled >= inputs[0].pooled


def _with_picks(operations: Sequence[Operation], forms: dict[str, tuple[int, bool]]) -> Iterator[Operation]:
    """Before an operation with a pooled output come copies of its inputs' pooled token. Their forms are added."""
    for operation in operations:
        inputs = list(operation.inputs)
        if forms[operation.output][1] and operation.layer is not None:
            for place, name in enumerate(inputs[:1] if isinstance(operation.layer, Attention) else inputs):
                width, is_pooled = forms[name]
                inputs[place] = name if is_pooled else f"{name} (pooled)"
                if inputs[place] not in forms:
                    forms[inputs[place]] = width, True
                    yield Operation(None, (name,), inputs[place])
        yield replace(operation, inputs=tuple(inputs))


def _assign_slots(
    operations: Sequence[Operation],
    forms: Mapping[str, tuple[int, bool]],
    inputs: Sequence[str],
    outputs: Sequence[str],
) -> dict[str, Slot]:
    """Each tensor's slot. The slot that was freed last is reused first: it is still in the cache."""
    last_use = {name: index for index, operation in enumerate(operations) for name in operation.inputs}
    slots, free = dict[str, Slot](), list[Slot]()

    def new_slot(name: str) -> Slot:
        offset, (width, pooled) = max((slot.offset + slot.stride for slot in slots.values()), default=0), forms[name]
        # The odd cache line keeps the rows out of each other's sets in the cache, and lets loops read past a row's end.
        return Slot(offset, _aligned(width) + 16, width, pooled)

    for name in inputs:
        slots[name] = new_slot(name)
    for index, operation in enumerate(operations):
        spent = [
            slots[name] for name in dict.fromkeys(operation.inputs) if last_use[name] == index and name not in outputs
        ]
        usable = free if isinstance(operation.layer, Attention) else free + spent
        fitting = [slot for slot in usable if (slot.width, slot.pooled) == forms[operation.output]]
        slots[operation.output] = fitting[-1] if fitting else new_slot(operation.output)
        free = [slot for slot in free + spent if slot != slots[operation.output]]
    return slots


def _aligned(width: int) -> int:
    return -(-width // ALIGNMENT) * ALIGNMENT


def _shaped(tensor: NDArray[Any], shape: tuple[int, int, int], name: str) -> Floats:
    _require(tensor.size == shape[0] * shape[1] * shape[2], f"the sizes of {name!r}")
    return floats(tensor).reshape(shape)


def _mask(mask: NDArray[Any], count: int, readers: set[int], tokens: int) -> Floats:
    sequences, heads, queries, keys = (1,) * (4 - mask.ndim) + mask.shape
    fits = sequences in (1, count) and (heads == 1 or {heads} == readers) and queries in (1, tokens)
    _require(fits and keys in (1, tokens), "a mask's sizes")
    mask = mask.reshape(sequences, heads, queries, keys)
    return floats(mask if keys == tokens else mask.repeat(tokens, axis=3))


def _require(fits: bool, what: str) -> None:
    if not fits:
        raise ValueError(f"{what} do not fit the region")
