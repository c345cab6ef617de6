/* What one instruction set must provide. */
#pragma once

#include "cpu.h"

/* Activations are rounded to ±63, so that a pair of them times whole bytes of a plane fits in 16 bits. */
#define TOP_FACTOR 63
/* Matrix rows multiplied at a time: this many products of a digit (0..15) and a factor fit in 16 bits too. */
#define GROUP 32
/* A plane's row is whole cache lines. In every 16 bytes, byte b holds column b in its low half and 16 + b in its high. */
#define LINE_COLUMNS 128

/* In the order of `Function` in layers.py, then the links. */
typedef enum {
    ADD, MULTIPLY, DIVIDE, RELU, LEAKY_RELU, CLIP, ELU, SIGMOID, TANH, GELU, GELU_TANH, SILU,
    SOFTMAX, LOG_SOFTMAX, IDENTITY
} Function;

static inline size_t operand_count(Function function, size_t width) {
    return function <= DIVIDE ? width : function == CLIP ? 2 : function == LEAKY_RELU || function == ELU;
}

/* For each of `batch` rows: sums[0..columns) += the GROUP matrix rows, each times its factor. */
typedef struct {
    const uint8_t *rows[GROUP];
    bool cold;                      /* the rows are likely not in the cache; always so for a tile */
    const uint8_t *upcoming[GROUP]; /* if so, the next group's rows, to prefetch */
    size_t columns;
    size_t batch;
    const void *factors; /* (batch, GROUP) */
    void *sums;          /* (batch, sums_stride) */
    size_t sums_stride;
    /* For a 2-bit plane: `sums` gets the low digits' sums, and sums + pair_sums those of whole pairs of digits. */
    size_t pair_sums;
} Group;

typedef struct {
    float step;    /* what one unit of a digit is worth; NaN if the row is not finite */
    int32_t total; /* of the digits */
} Rounding;

typedef struct {
    void (*add_group)(const Group *group);
    void (*apply)(Function function, const float *operand, float *values, size_t count);
    Rounding (*round_change)(const float *values, float *used, int8_t *digits, size_t count, bool pruning);
    float (*scale_and_measure)(const float *values, const float *scales, float *scaled, size_t count);
    void (*add_sums)(const int32_t *sums, Rounding rounding, const float *steps, const float *offsets, float *totals,
                     size_t count);
} FloatOperations;

typedef struct {
    /* Adds int8 factors times packed digits to int32 sums, which stand in register order until `sort_sums`. */
    void (*add_group)(const Group *group);
    void (*sort_sums)(int32_t *sums, size_t columns);
    const FloatOperations *floats;
} Path;

extern const FloatOperations avx2_floats;
DECLARE_KERNELS(Path, chain);
