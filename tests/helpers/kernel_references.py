"""The kernels' integer products in NumPy. Every instruction set must give the same bits."""

import numpy as np

from sooner.kernels.rotated import ALIGNMENT, blocks, rotate

TOP_FACTOR = 63
PRUNE_MIN_WEIGHTS = 1 << 20


# Chains. Activations, rounded to int8, are the factors that multiply a plain plane's rows of digits.


def unpack(plane, columns):
    units = plane.reshape(len(plane), -1, 1, 16)
    return np.concatenate([units & 15, units >> 4], axis=2, dtype=np.uint8).reshape(len(plane), -1)[:, :columns]


def unpack_two_bits(plane, columns):
    pairs = unpack(plane, 2 * plane.shape[1])
    return np.concatenate([pairs & 3, pairs >> 2], axis=1, dtype=np.uint8)[:, :columns]


def digit_sums(factors, plane, outputs, bits=4):
    return factors.astype(np.int64) @ (unpack if bits == 4 else unpack_two_bits)(plane, outputs).astype(np.int64)


def round_change(change):
    """Round (rows, inputs) to int8 factors, and give each row's step (rows, 1)."""
    levels = np.float32(min(TOP_FACTOR, np.iinfo(np.int32).max // 15 // change.shape[1]))
    largest = np.abs(change).max(axis=1, keepdims=True)
    nonzero = largest >= np.float32(1e-30)
    factors = np.rint(change * (levels / np.where(nonzero, largest, np.inf).astype(np.float32)))
    return factors.astype(np.int8), np.where(nonzero, largest / levels, np.float32(0))


def pruned(factors):
    """Prune: zero each factor with |factor| + 0.5 ≤ rms / √28, where rms is over the row's non-zero factors."""
    sizes = np.abs(factors.astype(np.int64))
    squares, nonzero = (sizes**2).sum(axis=1, keepdims=True), np.count_nonzero(sizes, axis=1, keepdims=True)
    return np.where(7 * (2 * sizes + 1) ** 2 * nonzero <= squares, np.int8(0), factors)


class LayeredProduct:
    """Keeps the running totals, and what each plane has been multiplied with so far."""

    def __init__(self, planes, bias, rows):
        self._planes = planes
        self._totals = np.tile(bias, (rows, 1))
        self._used = np.zeros((len(planes.packed), rows, len(planes.input_scales)), np.float32)

    def update(self, x, planes_in_use):
        planes = self._planes
        for index in range(planes_in_use):
            factors, step = round_change(x * planes.input_scales - self._used[index])
            if planes_in_use == 1 and x.shape[1] * self._totals.shape[1] >= PRUNE_MIN_WEIGHTS:
                factors = pruned(factors)
            self._used[index] += factors * step
            sums = digit_sums(factors, planes.packed[index], self._totals.shape[1], planes.bits).astype(np.float32)
            factor_totals = factors.sum(axis=1, keepdims=True).astype(np.float32)
            self._totals = self._totals + step * (sums * planes.steps[index] + factor_totals * planes.offsets[index])
        return self._totals


# Jobs


# Regions


def centred_digits(plane):
    """(inputs, outputs), both padded."""
    digits, (strips, inputs, _) = plane.digits, plane.digits.shape
    if plane.bits == 16:
        pairs = digits.view(np.int16).reshape(strips, inputs // 2, ALIGNMENT, 2)
        return pairs.transpose(1, 3, 0, 2).reshape(inputs, -1).astype(np.int64)
    if plane.bits == 4:
        lines = digits.reshape(-1, 1, 64)
        digits = np.concatenate([lines & 15, lines >> 4], axis=1)
    digits = digits.reshape(strips, inputs // 4, ALIGNMENT, 4).transpose(1, 3, 0, 2).reshape(inputs, -1)
    return digits.astype(np.int64) - 2 ** (plane.bits - 1)


def lane_squares(group):
    """(2, rows, 1): the sum of each lane's squares, in the kernel's order."""
    squares = np.zeros((len(group), 16), np.float32)
    for start in range(0, group.shape[1], 16):
        squares += np.square(group[:, start : start + 16])
    while squares.shape[1] > 4:
        squares = np.add(*np.split(squares, 2, axis=1))
    return (squares[:, ::2] + squares[:, 1::2]).T[..., np.newaxis]


def limited_square(block, bits):
    """The square of the block's norm at 4 and 16 bits, and of its longest lane's at 7."""
    groups = [lane_squares(block[:, at : at + 128]) for at in range(0, block.shape[1], 128)]
    return np.add(*sum(groups)) if bits != 7 else np.max(groups, axis=(0, 1))


def round_block(block, bits):
    """Round (rows, depth) to whole numbers, and give each row's step (rows, 1)."""
    largest = np.abs(block).max(axis=1, keepdims=True)
    nonzero = largest >= np.float32(1e-30)
    step = largest * (1 / np.float32(32767 if bits == 16 else 127))
    if bits != 8:
        squares_fit = (largest > np.float32(1e-17)) & (largest < np.float32(1e17))
        norm = np.sqrt(limited_square(block * squares_fit, bits))
        norm = np.where(squares_fit, norm, largest * (8 if bits == 7 else 16))
        step = np.maximum(step, norm * (1 / np.float32({4: 247, 7: 187, 16: 46000}[bits])))
    factor = 1 / np.where(nonzero, step, np.float32(1))
    return np.rint(block * factor * nonzero).astype(np.int64), step * nonzero


def reference_product(x, plane):
    """(rows, inputs) to (rows, padded outputs). Sums are taken in 64 bits, so an overflow in the kernel would show."""
    x = np.pad(x, ((0, 0), (0, len(plane.shifts) - x.shape[1])))
    rotated = rotate(((x - plane.shifts) * plane.scales).T).T
    centred = centred_digits(plane)
    totals = np.zeros((len(x), len(plane.steps)), np.float32)
    for block in blocks(len(centred)):
        digits, step = round_block(rotated[:, block], plane.bits)
        totals += (digits @ centred[block]).astype(np.float32) * step
    return totals * plane.steps + plane.bias
