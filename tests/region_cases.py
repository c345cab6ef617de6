"""Rotated products that strain the kernel, and a region's float operations in NumPy."""

import math

import numpy as np

from sooner.kernels.rotated import RotatedPlane, pack, rotate
from sooner.weights.rotation import rotated_planes

SHAPES = [(1, 1, 1), (2, 63, 65), (7, 64, 64), (13, 200, 30), (25, 448, 130), (3, 784, 96), (37, 256, 40)]


def products():
    """(x, plane, outputs) for ordinary rows, and for the largest sums that there can be."""
    random = np.random.default_rng(0)
    for rows, inputs, outputs in SHAPES:
        x = random.standard_t(2, (rows, inputs)) * 10.0 ** random.integers(-3, 4, (rows, 1))
        for plane in rotated_planes([random.normal(size=(inputs, outputs)).astype(np.float32)], (4, 8))[0]:
            yield x.astype(np.float32), plane, outputs
    # After the rotation these rows are flat, a lone spike, four spikes, and tiny; all digits are at one end.
    rotated = np.zeros((256, 5), np.float32)
    rotated[:, 0], rotated[0, 1], rotated[:4, 2], rotated[:, 3], rotated[:, 4] = 1, 1, 1, 1e-25, 1e-36
    x = np.concatenate([rotate(rotated).T, -rotate(rotated).T]) / 256
    for bits in (4, 8):
        digits = np.zeros((256, 64), np.uint8)
        digits[:, ::2] = 2**bits - 1
        zeros, ones = np.zeros(256, np.float32), np.ones(256, np.float32)
        yield x, RotatedPlane(pack(digits, bits), zeros, ones, ones[:64], zeros[:64]), 64


def layer_norm(x, gain, bias):
    return (x - x.mean(-1, keepdims=True)) / np.sqrt(x.var(-1, keepdims=True) + 1e-5) * gain + bias


def gelu(x):
    return x * (1 + np.vectorize(math.erf)(x / math.sqrt(2))) / 2


def attention(queries, keys, values, heads, scale, mask=0):
    """Of one sequence."""
    q, k, v = (each.reshape(len(each), heads, -1).swapaxes(0, 1).astype(float) for each in (queries, keys, values))
    scores = q @ k.swapaxes(1, 2) * scale + mask
    shares = np.exp(scores - np.logaddexp.reduce(scores, -1, keepdims=True))
    return (shares @ v).swapaxes(0, 1).reshape(queries.shape)
