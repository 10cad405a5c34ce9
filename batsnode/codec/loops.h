/* Twins of the functions marked `@compiled`. The Python ones define and explain them. */
#ifndef BATSNODE_LOOPS_H
#define BATSNODE_LOOPS_H

#include "../gf256/arguments.h"

extern const gf_kernel *kernel;

/* Drawing or sorting an entry takes about as long as multiplying this many bytes. */
#define ENTRY_WORK 16.0

PyObject *indices_from(integers values);
PyObject *blocks_from(const blocks *b, size_t entries);

PyObject *batch_equations(PyObject *module, PyObject *args);
PyObject *peel(PyObject *module, PyObject *args);
PyObject *substitution_steps(PyObject *module, PyObject *args);

static inline integers room_for(call *c, size_t count)
{
    return (integers){allocate(c, count, sizeof(int32_t)), count};
}

#endif
