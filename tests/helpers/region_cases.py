"""Rotated products that strain the kernel, and a region's float operations in NumPy."""

import math
from dataclasses import replace

import numpy as np

from sooner.kernels.rotated import MAX_LANE_NORM, RotatedPlane, pack, rotate
from sooner.weights.rotation import _rounded as rounded
from sooner.weights.rotation import rotated_planes

SHAPES = [(1, 1, 1), (2, 63, 65), (7, 64, 64), (13, 200, 30), (25, 448, 130), (3, 784, 96), (37, 256, 40)]


def products():
    """(x, plane, outputs) for ordinary rows, and for the largest sums that there can be."""
    random = np.random.default_rng(0)
    for rows, inputs, outputs in SHAPES:
        x = random.standard_t(2, (rows, inputs)) * 10.0 ** random.integers(-3, 4, (rows, 1))
        for plane in rotated_planes([random.normal(size=(inputs, outputs)).astype(np.float32)], (4, 7, 8, 16))[0]:
            yield x.astype(np.float32), plane, outputs
    # After the rotation these rows are flat, a lone spike, four spikes, and tiny; all digits are at one end.
    rotated = np.zeros((256, 5), np.float32)
    rotated[:, 0], rotated[0, 1], rotated[:4, 2], rotated[:, 3], rotated[:, 4] = 1, 1, 1, 1e-25, 1e-36
    x = np.concatenate([rotate(rotated).T, -rotate(rotated).T]) / 256
    for bits in (4, 8):
        digits = np.zeros((256, 64), np.uint8)
        digits[:, ::2] = 2**bits - 1
        zeros, ones = np.zeros(256, np.float32), np.ones(256, np.float32)
        yield x, RotatedPlane(bits, pack(digits, bits), zeros, ones, ones[:64], zeros[:64]), 64
    for extremes, plane, outputs in (*seven_bit_extremes(random), *sixteen_bit_extremes(random)):
        yield extremes, plane, outputs
        for size in np.float32([1e-25, 1e25]):  # whose squares are beyond float32
            yield extremes[::9] * size, replace(plane, steps=plane.steps / size), outputs


def seven_bit_extremes(random):
    """Each column has lanes of the largest norm allowed, and one row points just along it, and one just against it."""
    for inputs in (64, 128, 448):
        rotated = np.zeros((inputs, 64), np.float32)
        for start in range(0, inputs, 128):
            places = np.arange(start, min(start + 128, inputs))
            for lane in (places[places % 4 < 2], places[places % 4 >= 2]):
                for column in range(64):
                    count = min(column + 1, len(lane))
                    size = min(63, int(MAX_LANE_NORM / count**0.5))
                    signs = random.choice([-1, 1], count) if column % 2 else 1
                    rotated[lane[:count], column] = size * signs
                    if count < len(lane):
                        rotated[lane[count], column] = min(63, int((MAX_LANE_NORM**2 - count * size**2) ** 0.5))
        zeros, ones = np.zeros(inputs, np.float32), np.ones(inputs, np.float32)
        plane = RotatedPlane(7, pack((rotated + 64).astype(np.uint8), 7), zeros, ones, ones[:64], zeros[:64])
        yield np.concatenate([rotate(rotated).T, -rotate(rotated).T]), plane, 64


def sixteen_bit_extremes(random):
    """Columns that are spread over 1 to 256 rotated inputs, each with a row just along it and one just against it."""
    for inputs in (64, 256, 448):
        ((plane,),) = rotated_planes([np.ones((inputs, 64), np.float32)], [16])
        rotated = random.choice(np.float32([-1, 1]), (inputs, 64))
        rotated *= np.arange(inputs)[:, None] % 256 < np.geomspace(1, 256, 64).round()
        rotated[:, 0] = 1.0001  # where every digit is rounded the same way
        digits, steps = rounded(rotated, 16, None)
        plane = replace(plane, digits=pack(digits, 16), steps=steps, scales=np.ones(inputs, np.float32))
        yield np.concatenate([rotate(rotated).T, -rotate(rotated).T]), plane, 64


def layer_norm(x, gain, bias):
    return (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5) * gain + bias


def gelu(x):
    return x * (1 + np.vectorize(math.erf)(x / math.sqrt(2))) / 2


def attention(queries, keys, values, heads, scale, mask=0, relative=None):
    """Of one sequence."""
    tokens, width = len(queries), queries.shape[1] // heads
    q, k, v = (each.reshape(tokens, -1, width).swapaxes(0, 1).astype(float) for each in (queries, keys, values))
    k, v = (each.repeat(heads // len(each), axis=0) for each in (k, v))
    scores = q @ k.swapaxes(1, 2)
    if relative:
        reach, places = relative.keys.shape[1] // 2, np.arange(tokens)
        distances = np.clip(places - places[:, None], -reach, reach)
        scores += np.einsum("hid,hdij->hij", q, relative.keys.reshape(heads, width, -1)[:, :, reach + distances])
        scores += np.einsum("hjd,hdij->hij", k, relative.queries.reshape(heads, width, -1)[:, :, reach - distances])
    scores = scores * scale + mask
    shares = np.exp(scores - scores.max(-1, keepdims=True))
    return (shares / shares.sum(-1, keepdims=True) @ v).swapaxes(0, 1).reshape(queries.shape)
