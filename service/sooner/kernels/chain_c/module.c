/* The Python binding, on the stable ABI. Every buffer's size is checked here, so no call can reach past one. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "chain.h"
#include "product.h"
#include "verdict.h"

#define BUFFERS_PER_LAYER 6
#define WORTH_RELEASING_GIL 50000 /* scores */

/* Buffers that stay valid until they are released together. After a failure, `borrow` does nothing. */
typedef struct {
    Py_buffer *views;
    size_t count;
    bool failed;
} Loans;

typedef struct {
    Chain chain;
    Loans loans;
} OwnedChain;

static void *borrow(Loans *loans, PyObject *array, size_t bytes, int flags) {
    Py_buffer *view = &loans->views[loans->count];
    if (loans->failed || (loans->failed = PyObject_GetBuffer(array, view, flags) < 0)) return NULL;
    loans->count++;
    if ((loans->failed = (size_t)view->len != bytes))
        PyErr_Format(PyExc_ValueError, "an array has %zd bytes where %zu are needed", view->len, bytes);
    return view->buf;
}

static float *read_floats(Loans *loans, PyObject *array, size_t count) {
    return borrow(loans, array, count * sizeof(float), PyBUF_SIMPLE);
}

static float *write_floats(Loans *loans, PyObject *array, size_t count) {
    return borrow(loans, array, count * sizeof(float), PyBUF_WRITABLE);
}

static void give_back(Loans *loans) {
    while (loans->count) PyBuffer_Release(&loans->views[--loans->count]);
}

static const Path *path_named(const char *name) {
    const Path *paths[MOST_PATHS];
    for (size_t i = usable_paths(paths); i--;)
        if (!strcmp(paths[i]->name, name)) return paths[i];
    PyErr_Format(PyExc_ValueError, "this CPU has no path %s", name);
    return NULL;
}

static PyObject *path_names(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none)) {
    const Path *paths[MOST_PATHS];
    const size_t count = usable_paths(paths);
    PyObject *names = PyTuple_New((Py_ssize_t)count);
    for (size_t i = 0; names && i < count; i++) PyTuple_SetItem(names, (Py_ssize_t)i, PyUnicode_FromString(paths[i]->name));
    return names;
}

static bool read_elementwise(PyObject *fields, Layer *layer, Loans *loans) {
    int function;
    PyObject *operand;
    if (!PyArg_ParseTuple(fields, "iO", &function, &operand)) return false;
    layer->function = (Function)function;
    layer->outputs = layer->inputs;
    const size_t count = function <= DIVIDE ? layer->inputs : function == CLIP ? 2 : function == LEAKY_RELU || function == ELU;
    if (count) layer->operand = read_floats(loans, operand, count);
    return !loans->failed;
}

static bool read_dense(PyObject *fields, Layer *layer, Loans *loans) {
    Py_ssize_t outputs, planes = 0, lead = 0;
    PyObject *weights, *bias, *packed, *steps, *offsets, *input_scales;
    if (!PyArg_ParseTuple(fields, "nOO|nn(OOOO)", &outputs, &weights, &bias, &planes, &lead, &packed, &steps, &offsets,
                          &input_scales))
        return false;
    layer->outputs = (size_t)outputs;
    layer->planes = (size_t)planes;
    layer->lead = (size_t)lead;
    layer->weights = read_floats(loans, weights, layer->inputs * layer->outputs);
    layer->bias = read_floats(loans, bias, layer->outputs);
    if (planes) {
        layer->packed = borrow(loans, packed, layer->planes * layer->inputs * whole_lines(layer->outputs) / 2, PyBUF_SIMPLE);
        layer->steps = read_floats(loans, steps, layer->planes * layer->outputs);
        layer->offsets = read_floats(loans, offsets, layer->planes * layer->outputs);
        layer->input_scales = read_floats(loans, input_scales, layer->inputs);
    }
    return !loans->failed;
}

static void free_chain(OwnedChain *owned) {
    give_back(&owned->loans);
    free(owned->loans.views);
    free((void *)owned->chain.layers);
    free(owned);
}

static void free_capsule(PyObject *capsule) { free_chain(PyCapsule_GetPointer(capsule, "chain")); }

static PyObject *build(PyObject *Py_UNUSED(module), PyObject *arguments) {
    const char *name;
    PyObject *list;
    Py_ssize_t width, threads;
    int link;
    if (!PyArg_ParseTuple(arguments, "snO!in", &name, &width, &PyList_Type, &list, &link, &threads)) return NULL;
    const Path *path = path_named(name);
    if (!path) return NULL;
    const size_t count = (size_t)PyList_Size(list);
    OwnedChain *owned = calloc(1, sizeof *owned);
    if (!owned) return PyErr_NoMemory();
    Layer *layers = calloc(count, sizeof *layers);
    owned->chain = (Chain){path, layers, count, (Function)link, (size_t)threads};
    owned->loans.views = calloc(count * BUFFERS_PER_LAYER, sizeof(Py_buffer));

    bool good = (layers && owned->loans.views) || PyErr_NoMemory();
    for (size_t i = 0; good && i < count; i++) {
        PyObject *fields = PyList_GetItem(list, (Py_ssize_t)i);
        layers[i].inputs = i ? layers[i - 1].outputs : (size_t)width;
        good = (PyTuple_Size(fields) == 2 ? read_elementwise : read_dense)(fields, &layers[i], &owned->loans);
    }
    PyObject *capsule = good ? PyCapsule_New(owned, "chain", free_capsule) : NULL;
    if (!capsule) free_chain(owned);
    return capsule ? Py_BuildValue("Nn", capsule, (Py_ssize_t)carry_width(&owned->chain)) : NULL;
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *capsule, *inputs, *carry, *scores, *outputs, *noise;
    Py_ssize_t rows, planes_before, planes;
    if (!PyArg_ParseTuple(arguments, "OnOnnOOOO", &capsule, &rows, &inputs, &planes_before, &planes, &carry, &scores,
                          &outputs, &noise))
        return NULL;
    const OwnedChain *owned = PyCapsule_GetPointer(capsule, "chain");
    if (!owned) return NULL;
    const Chain *chain = &owned->chain;
    const size_t output_count = (size_t)rows * chain->layers[chain->layer_count - 1].outputs;

    Py_buffer views[5];
    Loans loans = {views, 0, false};
    Pass pass = {.rows = (size_t)rows, .planes_before = (size_t)planes_before, .planes = (size_t)planes};
    pass.inputs = read_floats(&loans, inputs, pass.rows * chain->layers[0].inputs);
    pass.scores = write_floats(&loans, scores, output_count);
    pass.outputs = write_floats(&loans, outputs, output_count);
    pass.noise = write_floats(&loans, noise, pass.rows);
    if (carry != Py_None || planes_before) pass.carry = write_floats(&loans, carry, pass.rows * carry_width(chain));

    bool done = false;
    if (!loans.failed) {
        Py_BEGIN_ALLOW_THREADS
        done = run_chain(chain, &pass);
        Py_END_ALLOW_THREADS
        if (!done) PyErr_NoMemory();
    }
    give_back(&loans);
    return done ? Py_NewRef(Py_None) : NULL;
}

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
    Loans loans = {views, 0, false};
    const float *scores = read_floats(&loans, arrays[0], (size_t)(rows * width));
    const float *noise = read_floats(&loans, arrays[1], (size_t)rows);
    bool *settled = borrow(&loans, arrays[2], (size_t)rows, PyBUF_WRITABLE);
    float *error_bars = write_floats(&loans, arrays[3], (size_t)rows);
    PyThreadState *thread = rows * width > WORTH_RELEASING_GIL ? PyEval_SaveThread() : NULL;
    for (Py_ssize_t row = 0; !loans.failed && row < rows; row++) {
        const size_t groups = classes > 0 ? (size_t)(width / classes) : 0;
        const Verdict verdict = judge_row(&criteria, scores + row * width, groups, (size_t)classes, noise[row]);
        count += settled[row] = verdict.settled;
        error_bars[row] = verdict.error_bar;
    }
    if (thread) PyEval_RestoreThread(thread);
    give_back(&loans);
    return loans.failed ? NULL : PyLong_FromSsize_t(count);
}

static PyObject *top_classes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_ssize_t count, classes;
    PyObject *arrays[2];
    if (!PyArg_ParseTuple(arguments, "nnOO", &count, &classes, &arrays[0], &arrays[1])) return NULL;
    Py_buffer views[2];
    Loans loans = {views, 0, false};
    const float *scores = read_floats(&loans, arrays[0], (size_t)(count * classes));
    int64_t *tops = borrow(&loans, arrays[1], (size_t)count * sizeof *tops, PyBUF_WRITABLE);
    for (Py_ssize_t i = 0; !loans.failed && i < count; i++) tops[i] = (int64_t)top_class(scores + i * classes, (size_t)classes);
    give_back(&loans);
    return loans.failed ? NULL : Py_NewRef(Py_None);
}

static PyObject *set_thread_limit(PyObject *Py_UNUSED(module), PyObject *number) {
    const size_t threads = PyLong_AsSize_t(number);
    if (PyErr_Occurred()) return NULL;
    limit_threads(threads);
    return Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"path_names", path_names, METH_NOARGS, NULL},
    {"build", build, METH_VARARGS, NULL},
    {"run", run, METH_VARARGS, NULL},
    {"judge", judge, METH_VARARGS, NULL},
    {"top_classes", top_classes, METH_VARARGS, NULL},
    {"limit_threads", set_thread_limit, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_chain", .m_methods = methods};

PyMODINIT_FUNC PyInit__chain(void) { return PyModuleDef_Init(&definition); }
