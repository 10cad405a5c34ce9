/* Twins of the functions marked `@compiled` in wire.py, which define and explain them. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { MAGIC = 0xBA, VERSION = 1, FRESH = 1, FLAG = 0x80, FRESH_HEADER_BYTES = 26 };
enum { KIND = 2, SEQUENCE = 11, SEGMENT = 13, INDEX = 21, LEFT = 23, MANY_LEFT = 255 };

typedef struct {
    const uint8_t *at;
    Py_ssize_t size;
} frame;

static int sequence_of(frame f)
{
    return f.at[SEQUENCE] << 8 | f.at[SEQUENCE + 1];
}

static PyObject *frames_like(PyObject *Py_UNUSED(module), PyObject *args)
{
    frame header;
    Py_buffer payloads;
    Py_ssize_t size, left;
    if (!PyArg_ParseTuple(args, "y#y*nn", &header.at, &header.size, &payloads, &size, &left))
        return NULL;
    PyObject *frames = NULL;
    if (header.size != FRESH_HEADER_BYTES || size < 1 || left < 0)
        PyErr_SetString(PyExc_ValueError, "not a fresh header, a size and a count");
    else
        frames = PyList_New(payloads.len / size);
    for (Py_ssize_t n = 0; frames && n < payloads.len / size; n++) {
        PyObject *item = PyBytes_FromStringAndSize(NULL, header.size + size);
        if (!item) {
            Py_CLEAR(frames);
            break;
        }
        uint8_t *at = (uint8_t *)PyBytes_AsString(item);
        memcpy(at, header.at, FRESH_HEADER_BYTES);
        memcpy(at + FRESH_HEADER_BYTES, (const uint8_t *)payloads.buf + n * size, (size_t)size);
        at[SEQUENCE] = (uint8_t)((sequence_of(header) + n) >> 8);
        at[SEQUENCE + 1] = (uint8_t)(sequence_of(header) + n);
        at[INDEX] = (uint8_t)(at[INDEX] + n);
        at[LEFT] = (uint8_t)(left - n > MANY_LEFT ? MANY_LEFT : left > n ? left - n : 0);
        PyList_SetItem(frames, n, item);
    }
    PyBuffer_Release(&payloads);
    return frames;
}

static int follows(frame f, frame before)
{
    if (f.size != before.size || f.size <= FRESH_HEADER_BYTES)
        return 0;
    int step = f.at[INDEX] - before.at[INDEX];
    return f.at[0] == MAGIC && f.at[1] == VERSION && (f.at[KIND] & ~FLAG) == FRESH &&
           !memcmp(f.at, before.at, SEQUENCE) &&
           !memcmp(f.at + SEGMENT, before.at + SEGMENT, INDEX - SEGMENT) &&
           (f.at[INDEX] & FLAG) == (before.at[INDEX] & FLAG) && step > 0 &&
           step == ((sequence_of(f) - sequence_of(before)) & 0xFFFF);
}

static PyObject *runs_in(PyObject *Py_UNUSED(module), PyObject *argument)
{
    PyObject *frames = PySequence_Tuple(argument); /* keeps `before` alive */
    PyObject *runs = frames ? PyList_New(0) : NULL, *run = NULL;
    frame before = {NULL, 0};
    for (Py_ssize_t i = 0; runs && i < PyTuple_Size(frames); i++) {
        PyObject *item = PyTuple_GetItem(frames, i);
        char *bytes = NULL;
        Py_ssize_t size = 0;
        int failed = PyBytes_AsStringAndSize(item, &bytes, &size) < 0;
        frame f = {(const uint8_t *)bytes, size};
        if (!failed && !follows(f, before)) {
            run = PyList_New(0);
            failed = !run || PyList_Append(runs, run) < 0;
            Py_XDECREF(run); /* `runs` holds it */
        }
        if (failed || PyList_Append(run, item) < 0)
            Py_CLEAR(runs);
        before = f;
    }
    Py_XDECREF(frames);
    return runs;
}

static PyMethodDef methods[] = {
    {"frames_like", frames_like, METH_VARARGS, NULL},
    {"runs_in", runs_in, METH_O, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__loops(void)
{
    return PyModule_Create(&definition);
}
