/* `build_region` and `run_region`. kernels/region.py makes their arguments. */
#include "module.h"

#include <stdlib.h>

#include "region.h"

#define BUFFERS_PER_OPERATION 5

typedef struct {
    Region region;
    Slot *slots;
    size_t slot_count, mask_count;
    size_t max_heads;
    Buffers buffers;
} OwnedRegion;

static bool require(bool condition) {
    if (!condition && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "the region's parts do not fit together");
    return condition;
}

static bool read_product(PyObject *fields, Operation *operation, Buffers *buffers) {
    RotatedPlane *plane = &operation->product;
    PyObject *digits, *shifts, *scales, *steps, *bias;
    int rounded;
    if (!PyArg_ParseTuple(fields, "iOOOOOp", &plane->bits, &digits, &shifts, &scales, &steps, &bias, &rounded)) return false;
    const size_t inputs = round_up(operation->inputs[0]->width, MIN_DEPTH), outputs = round_up(operation->output->width, STRIP_COLUMNS);
    plane->digits = borrow(buffers, digits, outputs / STRIP_COLUMNS * inputs * strip_bytes(plane->bits), PyBUF_SIMPLE);
    plane->shifts = read_floats(buffers, shifts, inputs), plane->scales = read_floats(buffers, scales, inputs);
    plane->steps = read_floats(buffers, steps, outputs), plane->bias = read_floats(buffers, bias, outputs);
    plane->rounded = rounded;
    return require(plane->bits == 4 || plane->bits == 7 || plane->bits == 8);
}

static bool read_operation(PyObject *fields, Operation *operation, OwnedRegion *owned) {
    int kind, function;
    size_t slots[4];
    PyObject *rest, *first, *second;
    if (!PyArg_ParseTuple(fields, "iO&(O&O&O&)O", &kind, to_size, slots, to_size, slots + 1, to_size, slots + 2, to_size, slots + 3, &rest))
        return false;
    for (int i = 0; i < 4; i++) {
        if (!require(slots[i] < owned->slot_count)) return false;
        const Slot *slot = *(i ? &operation->inputs[i - 1] : &operation->output) = owned->slots + slots[i];
        const bool any_width = kind == PRODUCT || (kind == ROTARY && i > 1);
        if (!require((any_width || slot->width == operation->output->width) && slot->pooled <= operation->output->pooled)) return false;
    }
    Buffers *buffers = &owned->buffers;
    const size_t width = operation->output->width;
    switch (operation->kind = (Kind)kind) {
    case PRODUCT: return read_product(rest, operation, buffers);
    case ELEMENTWISE:
        if (!PyArg_ParseTuple(rest, "iO", &function, &first)) return false;
        const size_t count = operand_count(operation->elementwise.function = (Function)function, width);
        if (count) operation->elementwise.operand = read_floats(buffers, first, count);
        return true;
    case LAYER_NORM:
        if (!PyArg_ParseTuple(rest, "OOf", &first, &second, &operation->layer_norm.epsilon)) return false;
        operation->layer_norm.gain = read_floats(buffers, first, width), operation->layer_norm.bias = read_floats(buffers, second, width);
        return true;
    case ATTENTION:
        if (!PyArg_ParseTuple(rest, "O&fn", to_size, &operation->attention.heads, &operation->attention.scale, &operation->attention.mask))
            return false;
        if (operation->attention.heads > owned->max_heads) owned->max_heads = operation->attention.heads;
        if (operation->attention.mask >= (ptrdiff_t)owned->mask_count) owned->mask_count = (size_t)operation->attention.mask + 1;
        return require(operation->attention.heads && !operation->inputs[1]->pooled && !operation->inputs[2]->pooled);
    case ROTARY: {
        const size_t head_width = operation->inputs[1]->width;
        return require(head_width && head_width % 2 == 0 && width % head_width == 0 && operation->inputs[2]->width == head_width);
    }
    default: return require(kind == SUM || kind == GATE);
    }
}

static void free_region(OwnedRegion *owned) {
    release_buffers(&owned->buffers);
    free(owned->buffers.views), free((void *)owned->region.operations), free(owned->slots), free(owned);
}

static void free_capsule(PyObject *capsule) { free_region(PyCapsule_GetPointer(capsule, "region")); }

static PyObject *build(PyObject *Py_UNUSED(module), PyObject *arguments) {
    InstructionSet set;
    PyObject *slots, *list;
    size_t threads;
    if (!PyArg_ParseTuple(arguments, "O&O!O!O&", to_instruction_set, &set, &PyList_Type, &slots, &PyList_Type, &list, to_size, &threads))
        return NULL;
    OwnedRegion *owned = calloc(1, sizeof *owned);
    if (!owned) return PyErr_NoMemory();
    const size_t count = (size_t)PyList_Size(list);
    Operation *operations = calloc(count, sizeof *operations);
    owned->region = (Region){KERNELS_FOR(region, set), operations, count, 0, threads};
    owned->slots = calloc(owned->slot_count = (size_t)PyList_Size(slots), sizeof(Slot));
    owned->buffers.views = calloc(count * BUFFERS_PER_OPERATION, sizeof(Py_buffer));

    bool good = (operations && owned->slots && owned->buffers.views) || PyErr_NoMemory();
    for (size_t i = 0; good && i < owned->slot_count; i++) {
        int pooled = 0;
        Slot *slot = owned->slots + i;
        good = PyArg_ParseTuple(PyList_GetItem(slots, (Py_ssize_t)i), "O&p", to_size, &slot->width, &pooled);
        slot->pooled = pooled, slot->offset = owned->region.slot_floats;
        owned->region.slot_floats += slot_stride(slot->width);
    }
    for (size_t i = 0; good && i < count; i++)
        good = read_operation(PyList_GetItem(list, (Py_ssize_t)i), operations + i, owned) && !owned->buffers.failed;
    PyObject *capsule = good ? PyCapsule_New(owned, "region", free_capsule) : NULL;
    if (!capsule) free_region(owned);
    return capsule;
}

/* `list` holds (slot, array). */
static bool read_ports(const OwnedRegion *owned, const RegionPass *pass, PyObject *list, Port *ports, Buffers *buffers, int flags) {
    for (Py_ssize_t i = 0; i < PyList_Size(list); i++) {
        size_t index;
        PyObject *array;
        if (!PyArg_ParseTuple(PyList_GetItem(list, i), "O&O", to_size, &index, &array) || !require(index < owned->slot_count)) return false;
        const Slot *slot = ports[i].slot = owned->slots + index;
        ports[i].values = borrow(buffers, array, pass->sequences * (slot->pooled ? 1 : pass->tokens) * slot->width * sizeof(float), flags);
        if (buffers->failed) return false;
    }
    return true;
}

/* `list` holds (array, sequences, heads, queries), the sizes of the axes before the keys. */
static bool read_masks(const OwnedRegion *owned, const RegionPass *pass, PyObject *list, Mask *masks, Buffers *buffers) {
    for (Py_ssize_t i = 0; i < PyList_Size(list); i++) {
        size_t sequences, heads, queries;
        PyObject *array;
        if (!PyArg_ParseTuple(PyList_GetItem(list, i), "OO&O&O&", &array, to_size, &sequences, to_size, &heads, to_size, &queries)) return false;
        if (!require((sequences == 1 || sequences == pass->sequences) && (heads == 1 || heads >= owned->max_heads) &&
                     (queries == 1 || queries == pass->tokens)))
            return false;
        const size_t head = queries * pass->tokens;
        masks[i] = (Mask){read_floats(buffers, array, sequences * heads * head), sequences > 1 ? heads * head : 0,
                          heads > 1 ? head : 0, queries > 1 ? pass->tokens : 0};
        if (buffers->failed) return false;
    }
    return require((size_t)PyList_Size(list) >= owned->mask_count);
}

static PyObject *run(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *capsule, *lengths, *inputs, *outputs, *mask_list, *noise;
    RegionPass pass = {0};
    if (!PyArg_ParseTuple(arguments, "OO&O&OO!O!O!O", &capsule, to_size, &pass.sequences, to_size, &pass.tokens, &lengths,
                          &PyList_Type, &inputs, &PyList_Type, &mask_list, &PyList_Type, &outputs, &noise))
        return NULL;
    const OwnedRegion *owned = PyCapsule_GetPointer(capsule, "region");
    if (!owned) return NULL;
    pass.input_count = (size_t)PyList_Size(inputs), pass.output_count = (size_t)PyList_Size(outputs);
    const size_t port_count = pass.input_count + pass.output_count, mask_count = (size_t)PyList_Size(mask_list);
    Port *ports = calloc(port_count + 1, sizeof *ports);
    Mask *masks = calloc(mask_count + 1, sizeof *masks);
    Buffers buffers = {calloc(port_count + mask_count + 2, sizeof(Py_buffer)), 0, false};

    bool good = (ports && masks && buffers.views) || PyErr_NoMemory();
    if (good) {
        pass.inputs = ports, pass.outputs = ports + pass.input_count, pass.masks = masks;
        pass.lengths = borrow(&buffers, lengths, pass.sequences * sizeof *pass.lengths, PyBUF_SIMPLE);
        pass.noise = write_floats(&buffers, noise, pass.sequences);
        good = !buffers.failed && read_ports(owned, &pass, inputs, ports, &buffers, PyBUF_SIMPLE) &&
               read_ports(owned, &pass, outputs, ports + pass.input_count, &buffers, PyBUF_WRITABLE) &&
               read_masks(owned, &pass, mask_list, masks, &buffers);
    }
    for (size_t i = 0; good && i < pass.sequences; i++) good = require(pass.lengths[i] > 0 && (size_t)pass.lengths[i] <= pass.tokens);
    if (good) {
        Py_BEGIN_ALLOW_THREADS
        good = run_region(&owned->region, &pass);
        Py_END_ALLOW_THREADS
        if (!good) PyErr_NoMemory();
    }
    release_buffers(&buffers);
    free(buffers.views), free(ports), free(masks);
    return good ? Py_NewRef(Py_None) : NULL;
}

PyMethodDef region_methods[] = {
    {"build_region", build, METH_VARARGS, NULL},
    {"run_region", run, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
