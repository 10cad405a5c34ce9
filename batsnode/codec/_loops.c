/* The module of twins, and those of held.py. */
#include "loops.h"

const gf_kernel *kernel;
static PyObject *blocks_type, *from_buffer, *int32_type, *uint8_type;

static PyObject *array_of(const void *values, size_t bytes, PyObject *type)
{
    return PyObject_CallFunction(from_buffer, "y#O", values, (Py_ssize_t)bytes, type);
}

PyObject *indices_from(integers values)
{
    return array_of(values.at, values.count * sizeof *values.at, int32_type);
}

PyObject *blocks_from(const blocks *b, size_t entries)
{
    PyObject *heights = indices_from(b->heights);
    PyObject *widths = heights ? indices_from(b->widths) : NULL;
    PyObject *columns = widths ? indices_from(b->columns) : NULL;
    PyObject *coefficients = columns ? array_of(b->coefficients, entries, uint8_type) : NULL;
    return PyObject_CallFunction(blocks_type, "NNNN", heights, widths, columns, coefficients);
}

/* Where the last `length` bytes of each packet begin. `packets` is a tuple. */
static const uint8_t **payloads_of(call *c, PyObject *packets, size_t length)
{
    Py_ssize_t count = PyTuple_Size(packets);
    const uint8_t **payloads = allocate(c, (size_t)count, sizeof *payloads);
    for (Py_ssize_t i = 0; i < count && !c->failed; i++) {
        char *packet = NULL;
        Py_ssize_t size = 0;
        c->failed = PyBytes_AsStringAndSize(PyTuple_GetItem(packets, i), &packet, &size) < 0;
        if (require(c, (size_t)size >= length, "a packet is shorter than a row"))
            payloads[i] = (const uint8_t *)packet + ((size_t)size - length);
    }
    return payloads;
}

static PyObject *load_rows(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *rows_object, *places_object, *list;
    if (!PyArg_ParseTuple(args, "OOO!", &rows_object, &places_object, &PyList_Type, &list))
        return NULL;
    PyObject *packets = PyList_AsTuple(list); /* keeps them alive without the GIL */
    if (!packets)
        return NULL;
    call c;
    begin(&c);
    byte_rows rows = rows_of(&c, rows_object, 1);
    integers places = integers_of(&c, places_object, rows.height);
    require(&c, places.count == (size_t)PyTuple_Size(packets), "each packet needs one place");
    const uint8_t **payloads = payloads_of(&c, packets, rows.length);
    if (!c.failed) {
        PyThreadState *thread = places.count > 1024 ? PyEval_SaveThread() : NULL;
        for (size_t i = 0; i < places.count; i++)
            memcpy(rows.bytes + (size_t)places.at[i] * rows.stride, payloads[i], rows.length);
        resume(thread);
    }
    Py_DECREF(packets);
    return finish(&c, c.failed ? NULL : Py_NewRef(Py_None));
}

/* Runs the steps. `content` says where each row's bytes lie now, with NULL for zeros. */
static void run_scattered(call *c, const byte_rows *rows, const uint8_t **content, blocks steps,
                          const int32_t *written)
{
    const uint8_t **sources = allocate(c, steps.widest, sizeof *sources);
    int32_t *kept = room_for(c, steps.widest).at;
    uint8_t *factors = allocate(c, steps.widest, GF_BAND);
    uint8_t *scratch = allocate(c, GF_SCRATCH_BYTES, 1);
    if (c->failed)
        return;
    PyThreadState *thread = release_for(16.0 * steps.columns.count * rows->length);
    for (size_t step = 0; step < steps.heights.count; step++) {
        size_t height = (size_t)steps.heights.at[step], width = (size_t)steps.widths.at[step];
        size_t count = 0;
        for (size_t j = 0; j < width; j++) {
            kept[count] = (int32_t)j;
            sources[count] = content[steps.columns.at[j]];
            count += sources[count] != NULL;
        }
        gf_matrix matrix = {count < width ? factors : steps.coefficients, count, height, count};
        uint8_t *targets[GF_BAND];
        for (size_t i = 0; i < height; i++) {
            for (size_t j = 0; j < count && count < width; j++)
                factors[i * count + j] = steps.coefficients[i * width + kept[j]];
            content[written[i]] = targets[i] = rows->bytes + (size_t)written[i] * rows->stride;
        }
        gf_product(kernel, targets, &matrix, sources, rows->length, 0, scratch);
        written += height;
        steps.columns.at += width;
        steps.coefficients += height * width;
    }
    resume(thread);
}

static PyObject *run_on_packets(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *rows_object, *places_object, *list, *steps_object, *targets_object;
    if (!PyArg_ParseTuple(args, "OOO!OO", &rows_object, &places_object, &PyList_Type, &list,
                          &steps_object, &targets_object))
        return NULL;
    PyObject *packets = PyList_AsTuple(list);
    if (!packets)
        return NULL;
    call c;
    begin(&c);
    byte_rows rows = rows_of(&c, rows_object, 1);
    integers places = integers_of(&c, places_object, rows.height);
    blocks steps = blocks_of(&c, steps_object, rows.height);
    integers written = integers_of(&c, targets_object, rows.height);
    size_t count = (size_t)PyTuple_Size(packets);
    require(&c, places.count >= count, "each packet needs one place");
    require(&c, written.count == steps.rows, "each row of each step needs one target");
    const uint8_t **payloads = payloads_of(&c, packets, rows.length);
    const uint8_t **content = allocate(&c, rows.height, sizeof *content);
    if (!c.failed) {
        for (size_t row = 0; row < rows.height; row++)
            content[row] = rows.bytes + row * rows.stride;
        for (size_t i = 0; i < places.count; i++)
            content[places.at[i]] = i < count ? payloads[i] : NULL;
        run_scattered(&c, &rows, content, steps, written.at);
    }
    Py_DECREF(packets);
    return finish(&c, c.failed ? NULL : Py_NewRef(Py_None));
}

static PyMethodDef methods[] = {
    {"batch_equations", batch_equations, METH_VARARGS, NULL},
    {"peel", peel, METH_VARARGS, NULL},
    {"substitution_steps", substitution_steps, METH_VARARGS, NULL},
    {"load_rows", load_rows, METH_VARARGS, NULL},
    {"run_on_packets", run_on_packets, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    .m_base = PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_size = -1, .m_methods = methods};

static PyObject *import_from(const char *module_name, const char *name)
{
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *found = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return found;
}

PyMODINIT_FUNC PyInit__loops(void)
{
    kernel = gf_start()[0];
    if (!(blocks_type = import_from("batsnode.gf256", "Blocks")) ||
        !(from_buffer = import_from("numpy", "frombuffer")) ||
        !(int32_type = import_from("numpy", "int32")) ||
        !(uint8_type = import_from("numpy", "uint8")))
        return NULL;
    return PyModule_Create(&definition);
}
