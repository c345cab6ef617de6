"""A rotated product in NumPy. Every instruction set must give the same bits."""

import numpy as np

from sooner.kernels.rotated import ALIGNMENT, blocks, rotate

TOP_ACTIVATION, NORM_LIMIT, LANE_NORM_LIMIT = np.float32([127, 247, 187])


def centred_digits(plane):
    """(inputs, outputs), both padded."""
    digits, (strips, inputs, _) = plane.digits, plane.digits.shape
    if plane.bits == 4:
        lines = digits.reshape(-1, 1, 64)
        digits = np.concatenate([lines & 15, lines >> 4], axis=1)
    digits = digits.reshape(strips, inputs // 4, ALIGNMENT, 4).transpose(1, 3, 0, 2).reshape(inputs, -1)
    return digits.astype(np.int64) - 2 ** (plane.bits - 1)


def squares_by_four(values):
    """(4, rows, 1): the sums of every fourth square, in the kernel's order."""
    squares = np.zeros((len(values), 16), np.float32)
    for start in range(0, values.shape[1], 16):
        squares += np.square(values[:, start : start + 16])
    while squares.shape[1] > 4:
        squares = np.add(*np.split(squares, 2, axis=1))
    return squares.T[..., np.newaxis]


def round_block(block, bits):
    """Round (rows, depth) to whole numbers, and give each row's step (rows, 1)."""
    largest = np.abs(block).max(axis=1, keepdims=True)
    nonzero = largest >= np.float32(1e-30)
    factor = TOP_ACTIVATION / np.where(nonzero, largest, np.float32(1))
    if bits == 4:
        a, b, c, d = squares_by_four(block * factor)
        factor *= NORM_LIMIT / np.maximum(np.sqrt((a + c) + (b + d)), NORM_LIMIT)
    if bits == 7:
        groups = [squares_by_four(block[:, at : at + 128] * factor) for at in range(0, block.shape[1], 128)]
        largest_lane = np.max([np.maximum(a + b, c + d) for a, b, c, d in groups], axis=0)
        factor *= LANE_NORM_LIMIT / np.maximum(np.sqrt(largest_lane), LANE_NORM_LIMIT)
    return np.rint(block * factor * nonzero).astype(np.int64), nonzero / factor


def reference_product(x, plane):
    """(rows, inputs) to (rows, padded outputs). Sums are taken in 64 bits, so an overflow in C would show."""
    x = np.pad(x, ((0, 0), (0, len(plane.shifts) - x.shape[1])))
    rotated = rotate(((x - plane.shifts) * plane.scales).T).T
    centred = centred_digits(plane)
    totals = np.zeros((len(x), len(plane.steps)), np.float32)
    for block in blocks(len(centred)):
        digits, step = round_block(rotated[:, block], plane.bits)
        totals += (digits @ centred[block]).astype(np.float32) * step
    return totals * plane.steps + plane.bias
