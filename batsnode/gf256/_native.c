/* The kernel as a Python module. `_native.pyi` and `backend.py` describe each function. */
#include "arguments.h"

static const gf_kernel *const *usable;
static const gf_kernel *kernel;

static void point_at(uint8_t **pointers, const byte_rows *rows, const int32_t *indices,
                     size_t count)
{
    for (size_t i = 0; i < count; i++)
        pointers[i] = rows->bytes + (indices ? (size_t)indices[i] : i) * rows->stride;
}

static PyObject *multiply_into(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *out_object, *matrix_object, *rows_object, *gather_object;
    int add;
    if (!PyArg_ParseTuple(args, "OOOOp", &out_object, &matrix_object, &rows_object,
                          &gather_object, &add))
        return NULL;
    call c;
    begin(&c);
    byte_rows out = rows_of(&c, out_object, 1);
    byte_rows factors = rows_of(&c, matrix_object, 0);
    byte_rows rows = rows_of(&c, rows_object, 0);
    integers gather = {NULL, rows.height};
    if (gather_object != Py_None)
        gather = integers_of(&c, gather_object, rows.height);
    require(&c, factors.length == gather.count && out.height == factors.height &&
                    out.length == rows.length,
            "the shapes do not fit a matrix product");
    if (!c.failed && !out.length)
        return finish(&c, Py_NewRef(Py_None));
    uint8_t **targets = allocate(&c, out.height, sizeof *targets);
    uint8_t **sources = allocate(&c, gather.count, sizeof *sources);
    uint8_t *scratch = allocate(&c, GF_SCRATCH_BYTES, 1);
    if (c.failed)
        return finish(&c, NULL);

    gf_matrix matrix = {factors.bytes, factors.stride, factors.height, factors.length};
    PyThreadState *thread = release_for((double)out.height * gather.count * out.length);
    point_at(targets, &out, NULL, out.height);
    point_at(sources, &rows, gather.at, gather.count);
    gf_product(kernel, targets, &matrix, (const uint8_t *const *)sources, out.length, add,
               scratch);
    resume(thread);
    return finish(&c, Py_NewRef(Py_None));
}

static PyObject *run_steps(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *rows_object, *steps_object, *targets_object;
    if (!PyArg_ParseTuple(args, "OOO", &rows_object, &steps_object, &targets_object))
        return NULL;
    call c;
    begin(&c);
    byte_rows rows = rows_of(&c, rows_object, 1);
    blocks steps = blocks_of(&c, steps_object, rows.height);
    integers written = integers_of(&c, targets_object, rows.height);
    require(&c, written.count == steps.rows, "each row of each step needs one target");
    uint8_t **sources = allocate(&c, steps.widest, sizeof *sources);
    uint8_t *scratch = allocate(&c, GF_SCRATCH_BYTES, 1);
    if (c.failed)
        return finish(&c, NULL);

    PyThreadState *thread = release_for(16.0 * steps.columns.count * rows.length);
    for (size_t step = 0; step < steps.heights.count; step++) {
        size_t height = (size_t)steps.heights.at[step], width = (size_t)steps.widths.at[step];
        gf_matrix matrix = {steps.coefficients, width, height, width};
        uint8_t *targets[GF_BAND];
        point_at(targets, &rows, written.at, height);
        point_at(sources, &rows, steps.columns.at, width);
        gf_product(kernel, targets, &matrix, (const uint8_t *const *)sources, rows.length, 0,
                   scratch);
        written.at += height;
        steps.columns.at += width;
        steps.coefficients += height * width;
    }
    resume(thread);
    return finish(&c, Py_NewRef(Py_None));
}

static PyObject *reduce_rows(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *rows_object;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "On", &rows_object, &width))
        return NULL;
    call c;
    begin(&c);
    byte_rows rows = rows_of(&c, rows_object, 1);
    require(&c, width >= 0 && (size_t)width <= rows.length, "the rows are shorter than the width");
    int32_t *pivots = allocate(&c, rows.height, sizeof *pivots);
    if (c.failed)
        return finish(&c, NULL);

    PyThreadState *thread = release_for((double)rows.height * rows.height * rows.length);
    gf_reduce(kernel, rows.bytes, rows.stride, rows.height, rows.length, (size_t)width, pivots);
    resume(thread);
    PyObject *list = PyList_New((Py_ssize_t)rows.height);
    for (size_t i = 0; list && i < rows.height; i++) {
        PyObject *pivot = PyLong_FromLong(pivots[i]);
        if (!pivot || PyList_SetItem(list, (Py_ssize_t)i, pivot) < 0)
            Py_CLEAR(list);
    }
    return finish(&c, list);
}

static PyObject *extend_basis(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *basis_object;
    const char *vector;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "Oy#", &basis_object, &vector, &length))
        return NULL;
    call c;
    begin(&c);
    Py_buffer *basis = borrow(&c, basis_object, PyBUF_WRITABLE);
    require(&c, basis && length <= INT32_MAX && (int64_t)length * length == basis->len,
            "the basis must be square, with rows as long as the vector");
    uint8_t *copy = allocate(&c, (size_t)length, 1);
    if (c.failed)
        return finish(&c, NULL);
    memcpy(copy, vector, (size_t)length);
    return finish(&c, PyBool_FromLong(gf_extend(kernel, basis->buf, copy, (size_t)length)));
}

static PyObject *name(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    return PyUnicode_FromString(kernel->name);
}

static PyObject *select_kernel(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *wanted;
    if (!PyArg_ParseTuple(args, "s", &wanted))
        return NULL;
    for (const gf_kernel *const *candidate = usable; *candidate; candidate++)
        if (!strcmp((*candidate)->name, wanted)) {
            kernel = *candidate;
            Py_RETURN_TRUE;
        }
    Py_RETURN_FALSE;
}

static PyMethodDef methods[] = {
    {"multiply_into", multiply_into, METH_VARARGS, NULL},
    {"run_steps", run_steps, METH_VARARGS, NULL},
    {"reduce_rows", reduce_rows, METH_VARARGS, NULL},
    {"extend_basis", extend_basis, METH_VARARGS, NULL},
    {"name", name, METH_NOARGS, NULL},
    {"select_kernel", select_kernel, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_native", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    usable = gf_start();
    kernel = usable[0];
    return PyModule_Create(&definition);
}
