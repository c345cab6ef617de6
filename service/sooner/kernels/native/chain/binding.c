#include "module.h"

#include <stdlib.h>

#include "chain.h"
#include "product.h"

#define BUFFERS_PER_LAYER 6

typedef struct {
    Chain chain;
    Buffers buffers;
} OwnedChain;

static bool read_elementwise(PyObject *fields, Layer *layer, Buffers *buffers) {
    int function;
    PyObject *operand;
    if (!PyArg_ParseTuple(fields, "iO", &function, &operand)) return false;
    layer->function = (Function)function;
    layer->outputs = layer->inputs;
    const size_t count = operand_count(layer->function, layer->inputs);
    if (count) layer->operand = read_floats(buffers, operand, count);
    return !buffers->failed;
}

static bool read_dense(PyObject *fields, Layer *layer, Buffers *buffers) {
    Py_ssize_t outputs, planes = 0, lead = 0, bits = 4;
    PyObject *weights, *bias, *packed, *steps, *offsets, *input_scales;
    if (!PyArg_ParseTuple(fields, "nOO|nnn(OOOO)", &outputs, &weights, &bias, &planes, &lead, &bits, &packed, &steps, &offsets,
                          &input_scales))
        return false;
    layer->outputs = (size_t)outputs;
    layer->planes = (size_t)planes;
    layer->lead = (size_t)lead;
    layer->two_bits = bits == 2;
    layer->weights = read_floats(buffers, weights, layer->inputs * layer->outputs);
    layer->bias = read_floats(buffers, bias, layer->outputs);
    if (planes) {
        layer->packed = borrow(buffers, packed, layer->planes * layer->inputs * plane_columns(layer->outputs, layer->two_bits) / 2, PyBUF_SIMPLE);
        layer->steps = read_floats(buffers, steps, layer->planes * layer->outputs);
        layer->offsets = read_floats(buffers, offsets, layer->planes * layer->outputs);
        layer->input_scales = read_floats(buffers, input_scales, layer->inputs);
    }
    return !buffers->failed;
}

static void free_chain(OwnedChain *owned) {
    release_buffers(&owned->buffers);
    free(owned->buffers.views);
    free((void *)owned->chain.layers);
    free(owned);
}

static void free_capsule(PyObject *capsule) { free_chain(PyCapsule_GetPointer(capsule, "chain")); }

static PyObject *build(PyObject *Py_UNUSED(module), PyObject *arguments) {
    InstructionSet set;
    PyObject *list;
    Py_ssize_t width, threads;
    int link;
    if (!PyArg_ParseTuple(arguments, "O&nO!in", to_instruction_set, &set, &width, &PyList_Type, &list, &link, &threads))
        return NULL;
    const size_t count = (size_t)PyList_Size(list);
    OwnedChain *owned = calloc(1, sizeof *owned);
    if (!owned) return PyErr_NoMemory();
    Layer *layers = calloc(count, sizeof *layers);
    owned->chain = (Chain){KERNELS_FOR(chain, set), layers, count, (Function)link, (size_t)threads};
    owned->buffers.views = calloc(count * BUFFERS_PER_LAYER, sizeof(Py_buffer));

    bool good = (layers && owned->buffers.views) || PyErr_NoMemory();
    for (size_t i = 0; good && i < count; i++) {
        PyObject *fields = PyList_GetItem(list, (Py_ssize_t)i);
        layers[i].inputs = i ? layers[i - 1].outputs : (size_t)width;
        good = (PyTuple_Size(fields) == 2 ? read_elementwise : read_dense)(fields, &layers[i], &owned->buffers);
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
    Buffers buffers = {views, 0, false};
    Pass pass = {.rows = (size_t)rows, .planes_before = (size_t)planes_before, .planes = (size_t)planes};
    pass.inputs = read_floats(&buffers, inputs, pass.rows * chain->layers[0].inputs);
    pass.scores = write_floats(&buffers, scores, output_count);
    pass.outputs = write_floats(&buffers, outputs, output_count);
    pass.noise = write_floats(&buffers, noise, pass.rows);
    if (carry != Py_None || planes_before) pass.carry = write_floats(&buffers, carry, pass.rows * carry_width(chain));

    bool done = false;
    if (!buffers.failed) {
        Py_BEGIN_ALLOW_THREADS
        done = run_chain(chain, &pass);
        Py_END_ALLOW_THREADS
        if (!done) PyErr_NoMemory();
    }
    release_buffers(&buffers);
    return done ? Py_NewRef(Py_None) : NULL;
}

PyMethodDef chain_methods[] = {
    {"build_chain", build, METH_VARARGS, NULL},
    {"run_chain", run, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
