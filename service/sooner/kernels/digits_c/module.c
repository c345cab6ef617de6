/* The Python face of the digit product: checks the buffers, then works without the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>

#include "digits.h"

static bool cpu_has_avx2(void) {
#ifdef HAVE_DIGITS_AVX2
    return __builtin_cpu_supports("avx2");
#else
    return false;
#endif
}

static uint64_t offset_share(const band *band) {
    uint64_t sum = 0;
    for (size_t c = 0; band->bits == 4 && c < band->columns; c++)
        sum += (uint64_t)(band->vector_bits == 16 ? ((const int16_t *)band->vector)[c]
                                                  : ((const int64_t *)band->vector)[c]);
    return sum * NIBBLE_OFFSET;
}

/* A band takes its rows from four far-apart runs of the block: four long streams keep the memory busiest. */
static bool multiply_rows(band *band, const char *block, size_t row_bytes, size_t rows, uint64_t *out,
                          const char *stop, bool simd) {
    uint64_t offset = offset_share(band);
    size_t run = (rows + BAND - 1) / BAND;
    for (size_t first = 0; first < run; first++) {
        if (__atomic_load_n(stop, __ATOMIC_RELAXED)) return false;
        size_t chosen[BAND], done = 0;
        uint64_t sums[BAND] = {0};
        for (size_t r = 0; r < BAND; r++) {
            chosen[r] = first + r * run < rows ? first + r * run : first;
            band->rows[r] = block + chosen[r] * row_bytes;
        }
#ifdef HAVE_DIGITS_AVX2
        if (simd) done = digits_avx2(band, sums);
#else
        (void)simd;
#endif
        if (done < band->columns) digits_portable(band, done, sums);
        for (size_t r = 0; r < BAND; r++) out[chosen[r]] = sums[r] - offset;
    }
    return true;
}

static bool holds(const Py_buffer *buffer, size_t item_bytes) {
    return (size_t)buffer->len % item_bytes == 0 && (uintptr_t)buffer->buf % item_bytes == 0;
}

static PyObject *multiply(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer block, vector, out, stop;
    int bits, vector_bits, simd;
    if (!PyArg_ParseTuple(arguments, "y*iy*iw*y*p", &block, &bits, &vector, &vector_bits, &out, &stop, &simd))
        return NULL;
    bool valid = (bits == 4 || bits == 8 || bits == 16 || bits == 32 || bits == 64) &&
                 (vector_bits == 16 || vector_bits == 64) && holds(&block, bits == 4 ? 2 : (size_t)bits / 8) &&
                 holds(&vector, (size_t)vector_bits / 8) && holds(&out, 8) && stop.len > 0 && vector.len > 0;
    bool finished = false;
    if (valid) {
        band band = {.bits = bits, .vector = vector.buf, .vector_bits = vector_bits};
        band.columns = (size_t)vector.len / (size_t)(vector_bits / 8);
        size_t rows = (size_t)out.len / 8;
        size_t row_bytes = bits == 4 ? (band.columns + GROUP - 1) / GROUP * GROUP / 2 : band.columns * (size_t)(bits / 8);
        valid = (size_t)block.len % row_bytes == 0 && (size_t)block.len / row_bytes == rows;
        if (valid) {
            Py_BEGIN_ALLOW_THREADS
            finished = multiply_rows(&band, block.buf, row_bytes, rows, out.buf, stop.buf, simd && cpu_has_avx2());
            Py_END_ALLOW_THREADS
        }
    }
    PyBuffer_Release(&block);
    PyBuffer_Release(&vector);
    PyBuffer_Release(&out);
    PyBuffer_Release(&stop);
    if (!valid) return PyErr_Format(PyExc_ValueError, "the block, the vector and the output do not fit each other");
    return PyBool_FromLong(finished);
}

static PyObject *has_avx2(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments)) {
    return PyBool_FromLong(cpu_has_avx2());
}

static PyMethodDef methods[] = {
    {"multiply", multiply, METH_VARARGS, "Write block @ vector to out; False if stopped before the end."},
    {"has_avx2", has_avx2, METH_NOARGS, "Whether the AVX2 path is built and this CPU can run it."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_digits", .m_methods = methods};

PyMODINIT_FUNC PyInit__digits(void) { return PyModuleDef_Init(&definition); }
