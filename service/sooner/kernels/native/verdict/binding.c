#include "module.h"

#include "verdict.h"

#define RELEASE_GIL_MIN_SCORES 50000

static PyObject *judge(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Criteria criteria;
    int link, clearance;
    Py_ssize_t rows, width, classes, count = 0;
    PyObject *arrays[4];
    if (!PyArg_ParseTuple(arguments, "(iifffff)nnnOOOO", &link, &clearance, &criteria.boundary, &criteria.deciding_bound,
                          &criteria.output_bound, &criteria.usual_noise, &criteria.tolerance, &rows, &width, &classes,
                          &arrays[0], &arrays[1], &arrays[2], &arrays[3]))
        return NULL;
    criteria.link = (Function)link, criteria.clearance = (Clearance)clearance;

    Py_buffer views[4];
    Buffers buffers = {views, 0, false};
    const float *scores = read_floats(&buffers, arrays[0], (size_t)(rows * width));
    const float *noise = read_floats(&buffers, arrays[1], (size_t)rows);
    bool *settled = borrow(&buffers, arrays[2], (size_t)rows, PyBUF_WRITABLE);
    float *error_bars = write_floats(&buffers, arrays[3], (size_t)rows);
    PyThreadState *thread = rows * width > RELEASE_GIL_MIN_SCORES ? PyEval_SaveThread() : NULL;
    for (Py_ssize_t row = 0; !buffers.failed && row < rows; row++) {
        const size_t groups = classes > 0 ? (size_t)(width / classes) : 0;
        const Verdict verdict = judge_row(&criteria, scores + row * width, groups, (size_t)classes, noise[row]);
        count += settled[row] = verdict.settled;
        error_bars[row] = verdict.error_bar;
    }
    if (thread) PyEval_RestoreThread(thread);
    release_buffers(&buffers);
    return buffers.failed ? NULL : PyLong_FromSsize_t(count);
}

static PyObject *top_classes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_ssize_t count, classes;
    PyObject *arrays[2];
    if (!PyArg_ParseTuple(arguments, "nnOO", &count, &classes, &arrays[0], &arrays[1])) return NULL;
    Py_buffer views[2];
    Buffers buffers = {views, 0, false};
    const float *scores = read_floats(&buffers, arrays[0], (size_t)(count * classes));
    int64_t *tops = borrow(&buffers, arrays[1], (size_t)count * sizeof *tops, PyBUF_WRITABLE);
    for (Py_ssize_t i = 0; !buffers.failed && i < count; i++) tops[i] = (int64_t)top_class(scores + i * classes, (size_t)classes);
    release_buffers(&buffers);
    return buffers.failed ? NULL : Py_NewRef(Py_None);
}

PyMethodDef verdict_methods[] = {
    {"judge", judge, METH_VARARGS, NULL},
    {"top_classes", top_classes, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
