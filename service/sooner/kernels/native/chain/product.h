/* A batch of activations, the factors, times a plane or a float32 matrix. A matrix row is read only if one of its
 * factors is not zero. */
#pragma once

#include "path.h"

#define MAX_BATCH 64

typedef struct {
    const Path *path;
    bool packed; /* int8 factors times a plane into int32 sums; otherwise all is float32 */
    bool two_bits;
    const uint8_t *matrix; /* (inputs, plane_columns / 2) bytes, or (inputs, outputs) floats */
    size_t inputs, outputs;
    size_t batch;
    const void *factors;   /* (batch, stride) */
    void *sums;            /* (batch, stride), aligned to a cache line */
    uint32_t *nonzero;     /* scratch (batch, stride): the indices of the inputs that are not zero */
    int32_t *partial_sums; /* scratch (threads - 1, stride), aligned to a cache line */
    size_t stride;
    size_t threads; /* more than one only while the caller holds the pool */
} Product;

static inline size_t whole_lines(size_t columns) { return (columns + LINE_COLUMNS - 1) / LINE_COLUMNS * LINE_COLUMNS; }

/* A 2-bit plane is laid out as a 4-bit one of half the width. Column c is in the low bits, and c + that width above. */
static inline size_t plane_columns(size_t outputs, bool two_bits) { return whole_lines(two_bits ? (outputs + 1) / 2 : outputs); }

/* Room for any row of this width. The odd cache line keeps the rows of a batch out of each other's cache sets. */
static inline size_t stride_for(size_t width) { return 2 * plane_columns(width, true) + 16; }

void multiply(const Product *product);
