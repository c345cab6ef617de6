/* What one instruction set provides for regions. tests/kernel_references.py is the same arithmetic in NumPy.
 *
 * A rotated plane is a sequence of panels: for each strip of 64 columns, one panel for each block of inputs. A panel is
 * (depth / 4, 64 columns, 4 inputs) digits. At 4 bits, each byte of a cache line holds a digit in its low half, and the
 * digit 64 places later in its high half.
 *
 * No sum can overflow, whatever the digits:
 * - 8 bits: a block's sum is at most 256 · 127 · 255, in 32 bits.
 * - 7 bits: AVX2 sums a group of 128 inputs modulo 2^16, in two lanes: the first two of every four inputs, and the last
 *   two. A pair of products, at most 2 · 127 · 127, does not saturate. A lane's centred digits have a norm of at most 171
 *   (weights/rotation.py), and its rounded activations one of at most LANE_NORM_LIMIT + 0.5 · √64 = 191. By
 *   Cauchy-Schwarz the true sum is within ±32,661.
 * - 4 bits: AVX2 sums modulo 2^16. Centred digits have a norm of at most 8 · √256 = 128, and a block
 *   of rounded activations one of at most NORM_LIMIT + 0.5 · √256 = 255. By Cauchy-Schwarz the true sum is within ±32,640.
 */
#pragma once

#include "chain/path.h"

#define INLINED static inline __attribute__((always_inline))

#define STRIP_COLUMNS 64
#define MAX_DEPTH 256
#define MIN_DEPTH 64
#define TILE_ROWS 6
#define ROWS_AT_ONCE 4 /* in the operations on rows */
#define TOP_ACTIVATION 127.0f
#define NORM_LIMIT 247.0f
#define GROUP_DEPTH 128
#define LANE_NORM_LIMIT 187.0f
/* Attention's matrices have rows of whole registers, on every instruction set. */
#define WIDEST_REGISTER 16
#define QUERY_ROWS 6

static inline size_t divide_up(size_t count, size_t unit) { return (count + unit - 1) / unit; }
static inline size_t round_up(size_t count, size_t unit) { return divide_up(count, unit) * unit; }

/* The length of the next block of inputs, of which `left`, a multiple of MIN_DEPTH, remain. */
static inline size_t block_depth(size_t left) { return left >= MAX_DEPTH ? MAX_DEPTH : left >= 128 ? 128 : MIN_DEPTH; }

/* Bytes for one input's digits in a strip. */
static inline size_t strip_bytes(int bits) { return bits == 4 ? STRIP_COLUMNS / 2 : STRIP_COLUMNS; }

/* One row's block of activations, rotated and rounded. */
typedef struct {
    int8_t digits[MAX_DEPTH];
    float step;    /* what one unit is worth; NaN if the block is not finite */
    int32_t total; /* of the digits */
    /* At 7 bits, what each 16-bit sum starts from, so that it ends as the sum for centred digits. */
    int16_t lane_starts[MAX_DEPTH / GROUP_DEPTH][2];
} RoundedBlock;

/* A panel times the same block of `rows` rows: totals[row][column] += step · Σ activation · centred digit. */
typedef struct {
    const uint8_t *panel; /* a digit a byte */
    size_t depth;
    int bits;
    const RoundedBlock *blocks; /* (rows,) */
    size_t rows;
    float *totals; /* (rows, STRIP_COLUMNS) */
    bool first;    /* the totals start from zero */
    bool last;     /* outputs = totals · steps + bias */
    const float *steps, *bias; /* (STRIP_COLUMNS,) */
    float *outputs;            /* (rows, STRIP_COLUMNS), with rows `stride` apart */
    size_t stride;
    /* Each tile prefetches `depth` addresses, `prefetch_stride` bytes apart, so the next panel arrives while this one is used. */
    uintptr_t ahead;
    size_t prefetch_stride;
} Panel;

/* One head of one sequence: softmax(scale · queries · keysᵀ + mask) · values. */
typedef struct {
    const float *queries, *keys, *values; /* (query_count or key_count, width) */
    float *outputs;                       /* (query_count, width) */
    size_t stride;                        /* between the rows of each */
    size_t query_count, key_count, width;
    float scale;
    const float *mask; /* (query_count, key_count), or NULL */
    size_t mask_stride; /* 0 if all queries share a row, or there is no mask */
    float *scratch; /* head_scratch floats */
} Head;

static inline size_t head_scratch(size_t keys, size_t width) {
    keys = round_up(keys, WIDEST_REGISTER), width = round_up(width, WIDEST_REGISTER);
    return 2 * keys * width + QUERY_ROWS * (2 * keys + width);
}

typedef struct {
    /* For up to ROWS_AT_ONCE rows: rotates the block of (values − shifts) · scales that starts `at`, and rounds it for a plane of `bits`. */
    void (*round_blocks)(float *const *values, size_t rows, size_t at, const float *shifts, const float *scales, size_t depth, int bits,
                         RoundedBlock *blocks);
    void (*unpack_panel)(const uint8_t *packed, size_t depth, uint8_t *panel);
    void (*multiply_panel)(const Panel *panel);
    void (*apply)(Function function, const float *operand, float *values, size_t count);
    void (*add)(const float *first, const float *second, float *sums, size_t count);
    void (*multiply)(const float *first, const float *second, float *products, size_t count);
    /* Rotary position embedding of each head of `head_width` values. `outputs` may be `values`. */
    void (*turn_heads)(const float *values, const float *cosines, const float *sines, size_t head_width, float *outputs, size_t count);
    void (*normalize_layer)(const float *values, const float *gain, const float *bias, float epsilon, float *outputs, size_t count);
    void (*attend)(const Head *head);
} RegionPath;

DECLARE_KERNELS(RegionPath, region);
