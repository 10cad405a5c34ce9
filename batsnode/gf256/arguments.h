/* Checked access to Python arguments, shared by the extension modules.

   Everything a call borrows or allocates hangs on one `call`, which `finish` releases. After a
   failure each further request does nothing, so a function asks for all it needs and then looks
   at `failed` once. Indices are copied before they are checked: once the GIL is released,
   another thread could change the caller's. */
#ifndef BATSNODE_ARGUMENTS_H
#define BATSNODE_ARGUMENTS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "kernel.h"

typedef struct {
    Py_buffer views[8];
    void *memory[24];
    int view_count, memory_count, failed;
} call;

typedef struct {
    uint8_t *bytes;
    size_t stride, height, length;
} byte_rows;

typedef struct {
    int32_t *at;
    size_t count;
} integers;

/* Dense blocks of a sparse matrix: see `batsnode.gf256.Blocks`. */
typedef struct {
    integers heights, widths, columns;
    const uint8_t *coefficients;
    size_t rows, widest;
} blocks;

static inline void begin(call *c) { c->view_count = c->memory_count = c->failed = 0; }

static inline PyObject *finish(call *c, PyObject *result)
{
    while (c->view_count)
        PyBuffer_Release(&c->views[--c->view_count]);
    while (c->memory_count)
        PyMem_Free(c->memory[--c->memory_count]);
    return result;
}

/* Handing over the GIL can cost milliseconds when another thread is busy; less work than this,
   in bytes multiplied, is done without. */
#define LONG_WORK 4e6

static inline PyThreadState *release_for(double work)
{
    return work >= LONG_WORK ? PyEval_SaveThread() : NULL;
}

static inline void resume(PyThreadState *thread)
{
    if (thread)
        PyEval_RestoreThread(thread);
}

static inline int require(call *c, int condition, const char *message)
{
    if (!c->failed && !condition) {
        PyErr_SetString(PyExc_ValueError, message);
        c->failed = 1;
    }
    return !c->failed;
}

static inline void *allocate(call *c, size_t count, size_t size)
{
    if (c->failed)
        return NULL;
    size_t bytes;
    void *memory = __builtin_mul_overflow(count, size, &bytes) ? NULL : PyMem_Malloc(bytes);
    if (!memory) {
        PyErr_NoMemory();
        c->failed = 1;
        return NULL;
    }
    return c->memory[c->memory_count++] = memory;
}

static inline Py_buffer *borrow(call *c, PyObject *object, int flags)
{
    if (c->failed || PyObject_GetBuffer(object, &c->views[c->view_count], flags) < 0) {
        c->failed = 1;
        return NULL;
    }
    return &c->views[c->view_count++];
}

static inline byte_rows rows_of(call *c, PyObject *object, int writable)
{
    Py_buffer *view = borrow(c, object, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO);
    if (!view || !require(c, view->ndim == 2 && !strcmp(view->format, "B"),
                          "expected a two-dimensional array of uint8"))
        return (byte_rows){0};
    Py_ssize_t height = view->shape[0], length = view->shape[1];
    Py_ssize_t stride = height > 1 && length && view->strides ? view->strides[0] : length;
    int dense = !height || length < 2 || !view->strides || view->strides[1] == 1;
    if (!require(c, dense && stride >= length && height <= INT32_MAX && length <= INT32_MAX,
                 "each row must be contiguous and follow the one before"))
        return (byte_rows){0};
    return (byte_rows){view->buf, (size_t)stride, (size_t)height, (size_t)length};
}

/* A copy of an int32 array whose values all lie in [0, limit). */
static inline integers integers_of(call *c, PyObject *object, size_t limit)
{
    Py_buffer *view = borrow(c, object, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT);
    if (!view || !require(c, view->ndim == 1 && view->itemsize == 4 &&
                                 (!strcmp(view->format, "i") || !strcmp(view->format, "l")) &&
                                 view->shape[0] <= INT32_MAX,
                          "expected a one-dimensional array of int32"))
        return (integers){0};
    size_t count = (size_t)view->shape[0];
    int32_t *copy = allocate(c, count, sizeof *copy);
    if (!copy)
        return (integers){0};
    if (count)
        memcpy(copy, view->buf, count * sizeof *copy);
    uint32_t largest = 0;
    for (size_t i = 0; i < count; i++)
        largest = (uint32_t)copy[i] > largest ? (uint32_t)copy[i] : largest;
    if (!require(c, !count || (largest < limit && largest <= INT32_MAX),
                 "an index or size is out of range"))
        return (integers){0};
    return (integers){copy, count};
}

static inline blocks blocks_of(call *c, PyObject *object, size_t column_limit)
{
    blocks b = {0};
    if (!require(c, PyTuple_Check(object) && PyTuple_Size(object) == 4, "expected Blocks"))
        return b;
    b.heights = integers_of(c, PyTuple_GetItem(object, 0), GF_BAND + 1);
    b.widths = integers_of(c, PyTuple_GetItem(object, 1), INT32_MAX);
    b.columns = integers_of(c, PyTuple_GetItem(object, 2), column_limit);
    Py_buffer *coefficients = borrow(c, PyTuple_GetItem(object, 3), PyBUF_SIMPLE);
    if (!require(c, b.heights.count == b.widths.count, "each block needs a height and a width"))
        return b;
    uint64_t columns = 0, entries = 0, rows = 0;
    for (size_t i = 0; i < b.heights.count; i++) {
        size_t height = (size_t)b.heights.at[i], width = (size_t)b.widths.at[i];
        rows += height;
        columns += width;
        entries += (uint64_t)height * width;
        b.widest = width > b.widest ? width : b.widest;
    }
    require(c, columns == b.columns.count && entries == (uint64_t)coefficients->len &&
                   rows <= INT32_MAX,
            "the blocks' columns or coefficients do not match their sizes");
    b.rows = (size_t)rows;
    b.coefficients = coefficients->buf;
    return b;
}

#endif
