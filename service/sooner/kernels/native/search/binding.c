#include "module.h"

#include <errno.h>
#include <stdlib.h>

#include "search.h"

#define PLANE_BUFFERS 7

typedef struct {
    Planes planes;
    Buffers buffers;
    Py_buffer views[PLANE_BUFFERS];
} OwnedPlanes;

typedef struct {
    Query query;
    const Planes *planes;
    PyObject *planes_capsule;
    Buffers buffers;
    Py_buffer views[2];
} OwnedQuery;

/* `fields` is (rows, columns, first_bits, mean, first, scales, mean_gaps, lengths, second). */
static bool borrow_planes(PyObject *fields, Planes *planes, Buffers *buffers, int flags) {
    PyObject *arrays[6];
    if (!PyArg_ParseTuple(fields, "O&O&iOOOOOO", to_size, &planes->rows, to_size, &planes->columns, &planes->first_bits,
                          &arrays[0], &arrays[1], &arrays[2], &arrays[3], &arrays[4], &arrays[5]))
        return false;
    if (!planes->rows || planes->rows > UINT32_MAX || !planes->columns || planes->columns > INT32_MAX / 30 ||
        (planes->first_bits != 2 && planes->first_bits != 4))
        return PyErr_Format(PyExc_ValueError, "no planes have this shape");
    const size_t padded = divide_up(planes->rows, BLOCK_ROWS) * BLOCK_ROWS;
    planes->mean = borrow(buffers, arrays[0], planes->columns * sizeof(double), PyBUF_SIMPLE);
    planes->first = borrow(buffers, arrays[1], padded * row_bytes(planes->columns, planes->first_bits), flags);
    planes->scales = borrow(buffers, arrays[2], padded * sizeof(Scales), flags);
    planes->mean_gaps = borrow(buffers, arrays[3], padded * sizeof(float), flags);
    planes->lengths = borrow(buffers, arrays[4], padded * sizeof(float), flags);
    planes->second = borrow(buffers, arrays[5], planes->rows * second_stride(planes) + LINE_BYTES, flags);
    return !buffers->failed;
}

static PyObject *encode_search_rows(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *fields, *values_array, *lengths_array;
    size_t first, count, threads;
    if (!PyArg_ParseTuple(arguments, "O!O&O&OOO&", &PyTuple_Type, &fields, to_size, &first, to_size, &count, &values_array,
                          &lengths_array, to_size, &threads))
        return NULL;
    Planes planes = {0};
    Py_buffer views[PLANE_BUFFERS + 1];
    Buffers buffers = {views, 0, false};
    buffers.failed = !borrow_planes(fields, &planes, &buffers, PyBUF_WRITABLE);
    const double *values = borrow(&buffers, values_array, count * planes.columns * sizeof(double), PyBUF_SIMPLE);
    double *lengths = borrow(&buffers, lengths_array, count * sizeof(double), PyBUF_WRITABLE);
    bool done = false;
    if (!buffers.failed && first + count > planes.rows) PyErr_Format(PyExc_ValueError, "the planes have too few rows");
    else if (!buffers.failed) {
        Py_BEGIN_ALLOW_THREADS
        done = encode_rows(&planes, first, count, values, lengths, threads);
        Py_END_ALLOW_THREADS
        if (!done) PyErr_NoMemory();
    }
    release_buffers(&buffers);
    return done ? Py_NewRef(Py_None) : NULL;
}

static void free_planes(OwnedPlanes *owned) {
    release_buffers(&owned->buffers);
    free(owned);
}

static void free_planes_capsule(PyObject *capsule) { free_planes(PyCapsule_GetPointer(capsule, "planes")); }

static PyObject *open_search_planes(PyObject *Py_UNUSED(module), PyObject *arguments) {
    OwnedPlanes *owned = calloc(1, sizeof *owned);
    if (!owned) return PyErr_NoMemory();
    owned->buffers.views = owned->views;
    Planes *planes = &owned->planes;
    PyObject *fields, *values, *capsule = NULL;
    int doubles;
    if (PyArg_ParseTuple(arguments, "O!dOpO&", &PyTuple_Type, &fields, &planes->longest, &values, &doubles, to_size,
                         &planes->file_offset) &&
        borrow_planes(fields, planes, &owned->buffers, PyBUF_SIMPLE)) {
        planes->value_bytes = doubles ? sizeof(double) : sizeof(float);
        planes->values = borrow(&owned->buffers, values, planes->rows * planes->columns * planes->value_bytes, PyBUF_SIMPLE);
        if (!owned->buffers.failed) capsule = PyCapsule_New(owned, "planes", free_planes_capsule);
    }
    if (!capsule) free_planes(owned);
    return capsule;
}

static void free_query(OwnedQuery *owned) {
    free_candidates(owned->planes, &owned->query);
    free(owned->query.digits);
    free(owned->query.best.items);
    release_buffers(&owned->buffers);
    Py_DECREF(owned->planes_capsule);
    free(owned);
}

static void free_query_capsule(PyObject *capsule) { free_query(PyCapsule_GetPointer(capsule, "query")); }

static PyObject *start_query(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *planes_capsule, *values, *allowed, *capsule = NULL;
    size_t k;
    int metric;
    if (!PyArg_ParseTuple(arguments, "OOiO&O", &planes_capsule, &values, &metric, to_size, &k, &allowed)) return NULL;
    const Planes *planes = PyCapsule_GetPointer(planes_capsule, "planes");
    if (!planes) return NULL;
    if (k > planes->rows || (!k && allowed == Py_None)) return PyErr_Format(PyExc_ValueError, "k does not fit the rows");
    OwnedQuery *owned = malloc(sizeof *owned);
    if (!owned) return PyErr_NoMemory();
    *owned = (OwnedQuery){.planes = planes, .planes_capsule = Py_NewRef(planes_capsule), .buffers.views = owned->views};
    Query *query = &owned->query;
    query->metric = (Metric)metric;
    query->best = (BestHits){malloc(hits_bytes(k)), 0, k, NO_HIT};
    query->steps_done = k ? 0 : 3; /* a filter may leave no row */
    query->ceiling = -INFINITY;
    query->values = borrow(&owned->buffers, values, planes->columns * sizeof(double), PyBUF_SIMPLE);
    if (allowed != Py_None)
        query->allowed = borrow(&owned->buffers, allowed, divide_up(planes->rows, BLOCK_ROWS) * sizeof(uint16_t), PyBUF_SIMPLE);
    if (!owned->buffers.failed)
        capsule = query->best.items && encode_query(planes, query) ? PyCapsule_New(owned, "query", free_query_capsule)
                                                                   : PyErr_NoMemory();
    if (!capsule) free_query(owned);
    return capsule;
}

/* (rows as bytes, scores as bytes, open, ceiling) */
static PyObject *ranking_of(Query *query) {
    const Py_ssize_t bytes = (Py_ssize_t)query->best.count * 8;
    PyObject *rows = PyBytes_FromStringAndSize(NULL, bytes), *scores = PyBytes_FromStringAndSize(NULL, bytes), *ranking;
    if (rows && scores) {
        sorted_hits(query, (int64_t *)PyBytes_AsString(rows), (double *)PyBytes_AsString(scores));
        ranking = Py_BuildValue("OOnd", rows, scores, (Py_ssize_t)query->open, query->ceiling);
    } else ranking = PyErr_NoMemory();
    Py_XDECREF(rows);
    Py_XDECREF(scores);
    return ranking;
}

static PyObject *advance(PyObject *Py_UNUSED(module), PyObject *arguments) {
    InstructionSet set;
    PyObject *capsules;
    int step, file, error = 0;
    size_t threads;
    if (!PyArg_ParseTuple(arguments, "O&O!iO&i", to_instruction_set, &set, &PyTuple_Type, &capsules, &step, to_size, &threads,
                          &file))
        return NULL;
    const Py_ssize_t count = PyTuple_Size(capsules);
    if (count > MAX_SCAN_QUERIES || step < 1 || step > 3) return PyErr_Format(PyExc_ValueError, "too many queries, or no such step");
    const Planes *planes = NULL;
    Query *queries[MAX_SCAN_QUERIES];
    for (Py_ssize_t i = 0; i < count; i++) {
        OwnedQuery *owned = PyCapsule_GetPointer(PyTuple_GetItem(capsules, i), "query");
        if (!owned) return NULL;
        if (planes && owned->planes != planes) return PyErr_Format(PyExc_ValueError, "the queries must share their planes");
        planes = owned->planes, queries[i] = &owned->query;
    }
    if (!count) return PyList_New(0);
    Planes with_file = *planes; /* other threads search the same planes with descriptors of their own */
    with_file.file = file;
    Py_BEGIN_ALLOW_THREADS
    error = advance_queries(set, &with_file, queries, (size_t)count, step, threads);
    Py_END_ALLOW_THREADS
    if (error) return (errno = error) == ENOMEM ? PyErr_NoMemory() : PyErr_SetFromErrno(PyExc_OSError);
    PyObject *rankings = PyList_New(count);
    for (Py_ssize_t i = 0; rankings && i < count; i++) {
        PyObject *ranking = ranking_of(queries[i]);
        if (!ranking || PyList_SetItem(rankings, i, ranking) < 0) Py_CLEAR(rankings);
    }
    return rankings;
}

PyMethodDef search_methods[] = {
    {"encode_search_rows", encode_search_rows, METH_VARARGS, NULL},
    {"open_search_planes", open_search_planes, METH_VARARGS, NULL},
    {"start_query", start_query, METH_VARARGS, NULL},
    {"advance_queries", advance, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
