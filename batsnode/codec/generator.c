/* The twin of generator.py. */
#include "loops.h"

#define DENSE_CHECKS 4
#define INACTIVE_PER_BATCH 4
#define MAX_DEGREE 65535

static uint64_t next_word(uint64_t *state)
{
    uint64_t word = *state += 0x9E3779B97F4A7C15u;
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9u;
    word = (word ^ word >> 27) * 0x94D049BB133111EBu;
    return word ^ word >> 31;
}

static uint64_t below(uint64_t word, uint64_t limit) { return (word >> 32) * limit >> 32; }

static void one_from_each_part(uint64_t *state, int32_t *drawn, size_t parts, uint64_t total)
{
    for (uint64_t part = 0, start = 0; part < parts; part++) {
        uint64_t end = (part + 1) * total / parts;
        drawn[part] = (int32_t)(start + below(next_word(state), end - start));
        start = end;
    }
}

/* `generator` needs room for up to 7 bytes more than its entries. */
static void draw_batch(uint64_t seed, int32_t active, int32_t inactive, size_t batch_size,
                       uint32_t id, size_t degree, size_t width, int32_t *columns, uint8_t *generator)
{
    uint64_t state = next_word(&seed) ^ ((uint64_t)degree << 32 | id);
    state = next_word(&state);
    int32_t turn = (int32_t)below(next_word(&state), (uint64_t)active);
    one_from_each_part(&state, columns, degree, (uint64_t)active);
    for (size_t i = 0; i < degree; i++)
        columns[i] += columns[i] + turn < active ? turn : turn - active;
    one_from_each_part(&state, columns + degree, width - degree, (uint64_t)inactive);
    for (size_t i = degree; i < width; i++)
        columns[i] += active;
    size_t entries = batch_size * width;
    for (size_t at = 0; at < entries; at += 8) {
        uint64_t word = next_word(&state);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
        word = __builtin_bswap64(word);
#endif
        memcpy(generator + at, &word, 8);
    }
    for (size_t at = 0; at < entries; at++)
        generator[at] = generator[at] ? generator[at] : 1;
}

/* The index of a unit vector's 1, or -1 for any other vector. */
static int unit_index(const uint8_t *vector, size_t length)
{
    unsigned sum = 0;
    for (size_t i = 0; i < length; i++)
        sum += vector[i];
    const uint8_t *one = sum == 1 ? memchr(vector, 1, length) : NULL;
    return one ? (int)(one - vector) : -1;
}

/* out = vectors @ generator. Most vectors only pick a row. */
static void combine(uint8_t *out, const gf_matrix *vectors, const uint8_t *generator,
                    size_t width, uint8_t *scratch)
{
    const uint8_t *sources[GF_BAND];
    uint8_t *targets[GF_BAND], factors[GF_BAND * GF_BAND];
    gf_matrix mixed = {factors, vectors->width, 0, vectors->width};
    for (size_t i = 0; i < vectors->height; i++) {
        const uint8_t *vector = vectors->coefficients + i * vectors->stride;
        int index = unit_index(vector, vectors->width);
        if (index >= 0) {
            memcpy(out + i * width, generator + (size_t)index * width, width);
        } else {
            memcpy(factors + mixed.height * mixed.stride, vector, vectors->width);
            targets[mixed.height++] = out + i * width;
        }
    }
    for (size_t j = 0; j < vectors->width; j++)
        sources[j] = generator + j * width;
    gf_product(kernel, targets, &mixed, sources, width, 0, scratch);
}

PyObject *batch_equations(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned long long seed;
    int source, sparse_checks, inactive;
    PyObject *batches, *vectors_object;
    if (!PyArg_ParseTuple(args, "K(iii)O!O", &seed, &source, &sparse_checks, &inactive,
                          &PyList_Type, &batches, &vectors_object))
        return NULL;
    call c;
    begin(&c);
    byte_rows vectors = rows_of(&c, vectors_object, 0);
    int64_t active = (int64_t)source + sparse_checks + DENSE_CHECKS - inactive;
    require(&c, inactive > 0 && inactive < INT32_MAX / 2 && active > 0 && active < INT32_MAX / 2 && vectors.length <= GF_BAND,
            "the code's sizes are out of range");
    size_t count = (size_t)PyList_Size(batches);
    blocks out = {.heights = room_for(&c, count), .widths = room_for(&c, count)};
    uint32_t *ids = allocate(&c, count, sizeof *ids);
    int32_t *degrees = room_for(&c, count).at;
    uint64_t columns = 0, entries = 0, rows = 0;
    for (size_t i = 0; i < count && !c.failed; i++) {
        PyObject *batch = Py_XNewRef(PyList_GetItem(batches, (Py_ssize_t)i));
        unsigned id = 0;
        int degree = 0, height = 0;
        c.failed = !batch || !PyArg_Parse(batch, "(Iii)", &id, &degree, &height);
        Py_XDECREF(batch);
        if (!require(&c, degree > 0 && degree <= MAX_DEGREE && height >= 0 && height <= GF_BAND,
                     "a batch's degree or rank is out of range"))
            break;
        degree = degree < active ? degree : (int)active;
        int spare = (int)vectors.length - degree;
        int extra = (spare > 0 ? spare : 0) + INACTIVE_PER_BATCH;
        size_t width = (size_t)degree + (size_t)(extra < inactive ? extra : inactive);
        degrees[i] = degree;
        ids[i] = id;
        out.heights.at[i] = height;
        out.widths.at[i] = (int32_t)width;
        out.widest = width > out.widest ? width : out.widest;
        rows += (uint64_t)height;
        columns += width;
        entries += width * (uint64_t)height;
    }
    require(&c, rows == vectors.height, "each packet needs one vector");
    require(&c, columns <= INT32_MAX && entries <= INT32_MAX, "too many coefficients");
    out.columns = room_for(&c, (size_t)columns);
    uint8_t *coefficients = allocate(&c, (size_t)entries, 1);
    uint8_t *generator = allocate(&c, out.widest + 8, vectors.length + 1);
    uint8_t *scratch = allocate(&c, GF_SCRATCH_BYTES, 1);
    if (c.failed)
        return finish(&c, NULL);

    PyThreadState *thread = release_for(ENTRY_WORK * entries);
    out.coefficients = coefficients;
    int32_t *contributors = out.columns.at;
    gf_matrix held = {vectors.bytes, vectors.stride, 0, vectors.length};
    for (size_t i = 0; i < count; i++) {
        size_t width = (size_t)out.widths.at[i];
        held.height = (size_t)out.heights.at[i];
        draw_batch(seed, (int32_t)active, inactive, held.width, ids[i], (size_t)degrees[i], width,
                   contributors, generator);
        combine(coefficients, &held, generator, width, scratch);
        held.coefficients += held.height * held.stride;
        contributors += width;
        coefficients += held.height * width;
    }
    resume(thread);
    return finish(&c, blocks_from(&out, (size_t)entries));
}
