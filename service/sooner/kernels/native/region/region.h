/* A region: part of a graph that runs as one call. It is a list of operations on the tokens of several sequences.
 *
 * The real tokens of a few sequences at a time are packed into the rows of each slot, so padding costs nothing. Only
 * attention looks beyond a token, and only within its sequence, so a sequence's bits do not depend on the others.
 */
#pragma once

#include "path.h"

/* A matrix of activations. An operation that writes a pooled slot reads only the first token of each sequence. */
typedef struct {
    size_t width;
    bool pooled;   /* one row for each sequence, not one for each token */
    size_t offset; /* in floats for each token, from the start of the slots' memory */
} Slot;

/* Rows are padded to whole strips. The odd cache line keeps them out of each other's cache sets. */
static inline size_t slot_stride(size_t width) { return round_up(width, STRIP_COLUMNS) + LINE_BYTES / sizeof(float); }

/* As `Region._fields` in kernels/region.py numbers them. A gate is the elementwise product of two inputs. */
typedef enum { PRODUCT, ELEMENTWISE, SUM, LAYER_NORM, ATTENTION, GATE, ROTARY } Kind;

typedef struct {
    int bits;
    const uint8_t *digits;        /* (strips, inputs, strip_bytes(bits)) */
    const float *shifts, *scales; /* (inputs rounded up to MIN_DEPTH,) */
    const float *steps, *bias;    /* (outputs rounded up to STRIP_COLUMNS,) */
    bool rounded;                 /* the previous product has rounded the same input in the same way */
} RotatedPlane;

typedef struct {
    Kind kind;
    const Slot *output, *inputs[3];
    union {
        RotatedPlane product;
        struct { Function function; const float *operand; } elementwise;
        struct { const float *gain, *bias; float epsilon; } layer_norm;
        struct { size_t heads; float scale; ptrdiff_t mask; /* negative: none */ } attention;
    };
} Operation;

typedef struct {
    const RegionPath *path;
    const Operation *operations;
    size_t operation_count;
    size_t slot_floats; /* for each token, in all slots together */
    size_t threads;
} Region;

/* A caller's array: (sequences, tokens, width), or (sequences, width) for a pooled slot. */
typedef struct {
    const Slot *slot;
    float *values;
} Port;

/* Added to attention's scores: (sequences, heads, queries, keys). A stride of 0 repeats an axis. */
typedef struct {
    const float *values;
    size_t sequence_stride, head_stride, query_stride;
} Mask;

typedef struct {
    size_t sequences, tokens;
    const int64_t *lengths; /* (sequences,), from 1 to `tokens`; outputs beyond a length are zero */
    const Port *inputs, *outputs;
    size_t input_count, output_count;
    const Mask *masks;
    float *noise; /* (sequences,): the root mean square length of the first product's scaled input */
} RegionPass;

/* False if memory ran out. */
bool run_region(const Region *region, const RegionPass *pass);
