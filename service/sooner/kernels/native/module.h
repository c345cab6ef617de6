/* What the bindings share. They use the stable ABI, and check every buffer's size so that no kernel reads past one. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "cpu.h"

/* Buffers that stay valid until `release_buffers`. After a failure, which sets the exception, `borrow` does nothing. */
typedef struct {
    Py_buffer *views; /* room for every buffer that will be borrowed */
    size_t count;
    bool failed;
} Buffers;

/* The contiguous memory of `array`, which must have this size. `flags` is PyBUF_SIMPLE or PyBUF_WRITABLE. */
void *borrow(Buffers *buffers, PyObject *array, size_t bytes, int flags);
void release_buffers(Buffers *buffers);

static inline float *read_floats(Buffers *buffers, PyObject *array, size_t count) {
    return borrow(buffers, array, count * sizeof(float), PyBUF_SIMPLE);
}

static inline float *write_floats(Buffers *buffers, PyObject *array, size_t count) {
    return borrow(buffers, array, count * sizeof(float), PyBUF_WRITABLE);
}

/* Converters for PyArg_ParseTuple's "O&": to an InstructionSet that this CPU runs, and to a size_t. */
int to_instruction_set(PyObject *number, void *set);
int to_size(PyObject *number, void *size);
