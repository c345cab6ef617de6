/* The extension `sooner.kernels._native`. The build lists the folders that have a binding.c in operations.h. */
#include "module.h"

#include "pool.h"

#define OPERATION(name) extern PyMethodDef name##_methods[];
#include "operations.h"
#undef OPERATION

static bool supported[INSTRUCTION_SETS]; /* asked once: CPUID is slow in a virtual machine */

void *borrow(Buffers *buffers, PyObject *array, size_t bytes, int flags) {
    Py_buffer *view = &buffers->views[buffers->count];
    if (buffers->failed || (buffers->failed = PyObject_GetBuffer(array, view, flags) < 0)) return NULL;
    buffers->count++;
    if ((buffers->failed = (size_t)view->len != bytes))
        PyErr_Format(PyExc_ValueError, "the sizes do not fit: an array has %zd bytes where %zu are needed", view->len, bytes);
    return view->buf;
}

void release_buffers(Buffers *buffers) {
    while (buffers->count) PyBuffer_Release(&buffers->views[--buffers->count]);
}

int to_size(PyObject *number, void *size) {
    *(size_t *)size = PyLong_AsSize_t(number);
    return !PyErr_Occurred();
}

int to_instruction_set(PyObject *number, void *set) {
    size_t index;
    if (!to_size(number, &index)) return 0;
    if (index >= INSTRUCTION_SETS || !supported[index]) {
        PyErr_Format(PyExc_ValueError, "this CPU has no instruction set %zu", index);
        return 0;
    }
    *(InstructionSet *)set = (InstructionSet)index;
    return 1;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none)) {
    PyObject *sets = PyDict_New();
    for (int set = 0; sets && set < INSTRUCTION_SETS; set++) {
        if (!supported[set]) continue;
        PyObject *number = PyLong_FromLong(set);
        if (!number || PyDict_SetItemString(sets, instruction_set_names[set], number) < 0) Py_CLEAR(sets);
        Py_XDECREF(number);
    }
    return sets;
}

static PyObject *call_with_size(void (*function)(size_t), PyObject *number) {
    size_t size;
    if (!to_size(number, &size)) return NULL;
    function(size);
    return Py_NewRef(Py_None);
}

static PyObject *limit_threads(PyObject *Py_UNUSED(module), PyObject *number) { return call_with_size(pool_limit, number); }
static PyObject *set_cores(PyObject *Py_UNUSED(module), PyObject *number) { return call_with_size(pool_set_cores, number); }

static PyMethodDef methods[] = {
    {"instruction_sets", instruction_sets, METH_NOARGS, NULL},
    {"limit_threads", limit_threads, METH_O, NULL},
    {"set_cores", set_cores, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    for (int set = 0; set < INSTRUCTION_SETS; set++) supported[set] = cpu_supports((InstructionSet)set);
    PyObject *module = PyModule_Create(&definition);
#define OPERATION(name) if (module && PyModule_AddFunctions(module, name##_methods) < 0) Py_CLEAR(module);
#include "operations.h"
    return module;
}
