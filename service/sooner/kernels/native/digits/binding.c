#include "module.h"

#include "digits.h"

static PyObject *digit_product(PyObject *Py_UNUSED(module), PyObject *arguments) {
    InstructionSet set;
    Band band;
    size_t rows, threads;
    PyObject *arrays[4];
    if (!PyArg_ParseTuple(arguments, "O&O&O&OiOiOOO&", to_instruction_set, &set, to_size, &rows, to_size, &band.columns,
                          &arrays[0], &band.bits, &arrays[1], &band.vector_bits, &arrays[2], &arrays[3], to_size, &threads))
        return NULL;
    if (band.bits < 4 || band.bits > 64 || band.bits & (band.bits - 1) || (band.vector_bits != 16 && band.vector_bits != 64))
        return PyErr_Format(PyExc_ValueError, "there is no product of %d and %d bits", band.bits, band.vector_bits);

    Py_buffer views[4];
    Buffers buffers = {views, 0, false};
    const char *block = borrow(&buffers, arrays[0], rows * digit_row_bytes(band.bits, band.columns), PyBUF_SIMPLE);
    band.vector = borrow(&buffers, arrays[1], band.columns * (size_t)(band.vector_bits / 8), PyBUF_SIMPLE);
    uint64_t *out = borrow(&buffers, arrays[2], rows * sizeof *out, PyBUF_WRITABLE);
    const char *stop = borrow(&buffers, arrays[3], 1, PyBUF_SIMPLE);
    bool finished = false;
    if (!buffers.failed) {
        Py_BEGIN_ALLOW_THREADS
        finished = multiply_digits(set, band, block, rows, out, stop, threads);
        Py_END_ALLOW_THREADS
    }
    release_buffers(&buffers);
    return buffers.failed ? NULL : PyBool_FromLong(finished);
}

PyMethodDef digits_methods[] = {
    {"digit_product", digit_product, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
