/* The twins of peeling.py. */
#include "loops.h"

/* A copy of the `known` flags, which the caller goes on to set. */
static uint8_t *flags_of(call *c, PyObject *object, size_t *count)
{
    Py_buffer *view = borrow(c, object, PyBUF_SIMPLE);
    *count = view ? (size_t)view->len : 0;
    require(c, *count <= INT32_MAX / 2, "too many columns");
    uint8_t *flags = allocate(c, *count, 1);
    if (flags && *count)
        memcpy(flags, view->buf, *count);
    return flags;
}

/* Where each block's columns, or with `by_height` its coefficients, begin. */
static size_t *starts_of(call *c, const blocks *b, int by_height)
{
    size_t *starts = allocate(c, b->widths.count + 1, sizeof *starts);
    if (!starts)
        return NULL;
    starts[0] = 0;
    for (size_t i = 0; i < b->widths.count; i++)
        starts[i + 1] =
            starts[i] + (size_t)b->widths.at[i] * (by_height ? (size_t)b->heights.at[i] : 1);
    return starts;
}

/* Returns -1 when no block has an unknown column. */
static int32_t nearest(const integers *heights, const int32_t *unknowns)
{
    int32_t best = -1;
    int64_t best_height = -1, best_unknowns = 1;
    for (size_t block = 0; block < heights->count; block++) {
        int64_t height = unknowns[block] ? heights->at[block] : 0;
        if (height * best_unknowns > best_height * unknowns[block]) {
            best = (int32_t)block;
            best_height = height;
            best_unknowns = unknowns[block];
        }
    }
    return best;
}

PyObject *peel(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *equations_object, *known_object;
    if (!PyArg_ParseTuple(args, "OO", &equations_object, &known_object))
        return NULL;
    call c;
    begin(&c);
    size_t column_count;
    uint8_t *known = flags_of(&c, known_object, &column_count);
    blocks equations = blocks_of(&c, equations_object, column_count);
    size_t count = equations.heights.count;
    const int32_t *columns = equations.columns.at;
    size_t *starts = starts_of(&c, &equations, 0);
    /* The blocks of a column are blocks_at[first[column] .. first[column + 1]). */
    int32_t *first = room_for(&c, column_count + 2).at;
    int32_t *blocks_at = room_for(&c, equations.columns.count).at;
    int32_t *unknowns = room_for(&c, count).at;
    /* A block is queued at most once. The extra place takes a write that is then dropped. */
    int32_t *queue = room_for(&c, count + 1).at;
    size_t queued = 0, taken = 0;
    integers order = {room_for(&c, count).at, 0};
    if (c.failed)
        return finish(&c, NULL);

    PyThreadState *thread = release_for(ENTRY_WORK * equations.columns.count);
    memset(first, 0, (column_count + 2) * sizeof *first);
    for (size_t at = 0; at < equations.columns.count; at++)
        first[columns[at] + 2] += !known[columns[at]];
    for (size_t column = 0; column < column_count; column++)
        first[column + 2] += first[column + 1];
    for (size_t block = 0; block < count; block++) {
        unknowns[block] = 0;
        for (size_t at = starts[block]; at < starts[block + 1]; at++)
            if (!known[columns[at]]) {
                blocks_at[first[columns[at] + 1]++] = (int32_t)block;
                unknowns[block]++;
            }
        if (unknowns[block] <= equations.heights.at[block])
            queue[queued++] = (int32_t)block;
    }
    int32_t block;
    while ((block = taken < queued ? queue[taken++] : nearest(&equations.heights, unknowns)) >= 0) {
        if (!unknowns[block])
            continue;
        order.at[order.count++] = block;
        for (size_t at = starts[block]; at < starts[block + 1]; at++) {
            int32_t column = columns[at];
            if (known[column])
                continue;
            known[column] = 1;
            for (int32_t k = first[column], end = first[column + 1]; k < end; k++) {
                int32_t other = blocks_at[k];
                queue[queued] = other;
                queued += --unknowns[other] == equations.heights.at[other];
            }
        }
    }
    resume(thread);
    return finish(&c, indices_from(order));
}

typedef struct {
    uint8_t *known;
    int32_t spare;
    /* Where the next step goes. */
    int32_t *sources, *targets;
    uint8_t *coefficients;
    /* Working memory, for the widest block. */
    int32_t *places;
    uint8_t *transform, *scratch;
} stepper;

static size_t padded(size_t length) { return (length + 31) / 32 * 32; }

/* Appends one block's step and returns its width. Unlike the definition, it eliminates on the
   unknown columns alone and then multiplies the others by the transform that this found. */
static size_t add_step(stepper *s, const int32_t *columns, const gf_matrix *block)
{
    size_t height = block->height, unknown = 0;
    for (size_t j = 0; j < block->width; j++)
        unknown += !s->known[columns[j]];
    for (size_t j = 0, front = 0; j < block->width; j++) {
        size_t is_unknown = !s->known[columns[j]];
        s->places[is_unknown ? front : unknown + j - front] = (int32_t)j;
        front += is_unknown;
    }
    for (size_t j = 0; j < unknown; j++)
        s->known[columns[s->places[j]]] = 1;

    size_t length = padded(unknown + height);
    memset(s->transform, 0, height * length);
    for (size_t i = 0; i < height; i++) {
        for (size_t j = 0; j < unknown; j++)
            s->transform[i * length + j] = block->coefficients[i * block->stride + s->places[j]];
        s->transform[i * length + unknown + i] = 1;
    }
    int32_t pivots[GF_BAND];
    gf_reduce(kernel, s->transform, length, height, length, unknown, pivots);

    for (size_t i = 0; i < height; i++)
        s->targets[i] = pivots[i] < 0 ? s->spare++ : columns[s->places[pivots[i]]];
    for (size_t i = 0; i < height; i++)
        if (pivots[i] >= 0)
            s->places[pivots[i]] = -1;
    size_t kept = 0;
    for (size_t j = 0; j < block->width; j++)
        if (s->places[j] >= 0) {
            s->sources[kept] = columns[s->places[j]];
            s->places[kept++] = s->places[j];
        }
    memcpy(s->sources + kept, s->targets, height * sizeof *s->targets);

    size_t width = kept + height;
    const uint8_t *from[GF_BAND];
    uint8_t *to[GF_BAND];
    for (size_t i = 0; i < height; i++) {
        const uint8_t *given = block->coefficients + i * block->stride;
        const int32_t *places = s->places;
        uint8_t *row = s->coefficients + i * width;
        for (size_t j = 0; j < kept; j++)
            row[j] = given[places[j]];
        memcpy(row + kept, s->transform + i * length + unknown, height);
        from[i] = to[i] = row;
    }
    gf_matrix transform = {s->transform + unknown, length, height, height};
    if (unknown)
        gf_product(kernel, to, &transform, from, kept, 0, s->scratch);
    s->targets += height;
    s->sources += width;
    s->coefficients += height * width;
    return width;
}

PyObject *substitution_steps(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *equations_object, *order_object, *known_object;
    if (!PyArg_ParseTuple(args, "OOO", &equations_object, &order_object, &known_object))
        return NULL;
    call c;
    begin(&c);
    size_t column_count;
    stepper s = {.known = flags_of(&c, known_object, &column_count)};
    blocks equations = blocks_of(&c, equations_object, column_count);
    integers order = integers_of(&c, order_object, equations.heights.count);
    uint64_t rows = 0, sources = 0, entries = 0, largest = 0;
    for (size_t i = 0; i < order.count && entries <= INT32_MAX; i++) {
        uint64_t height = (uint64_t)equations.heights.at[order.at[i]];
        uint64_t width = (uint64_t)equations.widths.at[order.at[i]] + height;
        rows += height;
        sources += width;
        entries += height * width;
        largest = height * (width + 32) > largest ? height * (width + 32) : largest;
    }
    require(&c, rows <= INT32_MAX / 2 && sources <= INT32_MAX && entries <= INT32_MAX,
            "too many coefficients");
    size_t *column_starts = starts_of(&c, &equations, 0);
    size_t *entry_starts = starts_of(&c, &equations, 1);
    blocks steps = {.heights = room_for(&c, order.count), .widths = room_for(&c, order.count),
                    .columns = room_for(&c, (size_t)sources)};
    integers targets = room_for(&c, (size_t)rows);
    steps.coefficients = s.coefficients = allocate(&c, (size_t)entries, 1);
    s.places = room_for(&c, equations.widest).at;
    s.transform = allocate(&c, (size_t)largest, 1);
    s.scratch = allocate(&c, GF_SCRATCH_BYTES, 1);
    if (c.failed)
        return finish(&c, NULL);

    PyThreadState *thread = release_for(ENTRY_WORK * entries);
    s.spare = (int32_t)column_count;
    s.sources = steps.columns.at;
    s.targets = targets.at;
    for (size_t i = 0; i < order.count; i++) {
        int32_t block = order.at[i];
        size_t width = (size_t)equations.widths.at[block];
        gf_matrix matrix = {equations.coefficients + entry_starts[block], width,
                            (size_t)equations.heights.at[block], width};
        steps.heights.at[i] = equations.heights.at[block];
        steps.widths.at[i] =
            (int32_t)add_step(&s, equations.columns.at + column_starts[block], &matrix);
    }
    resume(thread);
    steps.columns.count = (size_t)(s.sources - steps.columns.at);
    PyObject *packed = blocks_from(&steps, (size_t)(s.coefficients - steps.coefficients));
    return finish(&c, packed ? Py_BuildValue("NN", packed, indices_from(targets)) : NULL);
}
