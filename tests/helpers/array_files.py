"""Arrays as the bytes of NumPy's files."""

import io

import numpy as np


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def as_npy(array):
    return saved(np.save, array)
