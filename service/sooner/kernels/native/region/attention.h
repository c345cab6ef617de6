/* One head of attention in float32, for QUERY_ROWS queries at a time. Each sum takes its terms in order, so keys that are
 * masked out change no bit. */
#include "vectors.h"

/* (QUERY_ROWS, depth) times `vectors` registers of (depth, columns). */
INLINED void multiply_float_tile(const float *left, size_t left_stride, size_t depth, const float *right, size_t columns,
                                 Floats sums[QUERY_ROWS][FLOAT_VECTORS], const int vectors) {
    UNROLLED for (int row = 0; row < QUERY_ROWS; row++)
        UNROLLED for (int v = 0; v < vectors; v++) sums[row][v] = (Floats){0};
    _Pragma("GCC unroll 2") for (size_t k = 0; k < depth; k++)
        UNROLLED for (int row = 0; row < QUERY_ROWS; row++)
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[row][v] = fused(load_floats(right + k * columns + v * FLOATS), broadcast(left[row * left_stride + k]), sums[row][v]);
}

/* A head's matrices in its scratch memory. Their rows are whole registers. */
typedef struct {
    size_t count, padded_count, width, padded_width;
    float *keys;    /* (padded_width, padded_count), times the scale */
    float *values;  /* (count, padded_width) */
    float *queries; /* (QUERY_ROWS, padded_width) */
    float *scores;  /* (QUERY_ROWS, padded_count) */
    float *biases;  /* (QUERY_ROWS, padded_count): the mask, and −∞ past the last key */
    size_t bias_stride;
} HeadScratch;

INLINED void score_tile(const HeadScratch *head, size_t key, Floats largest[QUERY_ROWS], const int vectors) {
    Floats sums[QUERY_ROWS][FLOAT_VECTORS];
    multiply_float_tile(head->queries, head->padded_width, head->width, head->keys + key, head->padded_count, sums, vectors);
    UNROLLED for (int row = 0; row < QUERY_ROWS; row++)
        UNROLLED for (int v = 0; v < vectors; v++) {
            const Floats scores = sums[row][v] + load_floats(head->biases + row * head->bias_stride + key + v * FLOATS);
            store_floats(head->scores + row * head->padded_count + key + v * FLOATS, scores);
            largest[row] = larger(scores, largest[row]);
        }
}

/* e^x for x ≤ 0, to 3 parts in a million. What would be subnormal is zero. */
INLINED Floats quick_exp(Floats x) {
    static const float power_of_two[] = {0.00958300194f, 0.0559068276f, 0.240240985f, 0.693124149f, 1}; /* within ±0.5 */
    const Floats log2_e = broadcast(1.44269504f), exponent_bias = broadcast(ROUNDER + 127);
    x = larger(broadcast(-88), x);
    const Floats biased = fused(x, log2_e, exponent_bias);
    const Floats fraction = fused(x, log2_e, exponent_bias - biased);
    return polynomial(fraction, power_of_two, 5) * (Floats)((Words)biased << 23);
}

/* Leaves softmax's numerators in `scores`, and gives 1 / each row's sum. */
INLINED void softmax_of_scores(const HeadScratch *head, float factors[QUERY_ROWS]) {
    const size_t count = head->padded_count;
    Floats largest[QUERY_ROWS], sums[QUERY_ROWS] = {0};
    UNROLLED for (int row = 0; row < QUERY_ROWS; row++) largest[row] = broadcast(-INFINITY);
    size_t key = 0;
    for (; key + FLOAT_VECTORS * FLOATS <= count; key += FLOAT_VECTORS * FLOATS) score_tile(head, key, largest, FLOAT_VECTORS);
    for (; key + 2 * FLOATS <= count; key += 2 * FLOATS) score_tile(head, key, largest, 2);
    if (key < count) score_tile(head, key, largest, 1);

    UNROLLED for (int row = 0; row < QUERY_ROWS; row++) largest[row] = broadcast(lane_max(largest[row]));
    for (key = 0; key < count; key += FLOATS)
        UNROLLED for (int row = 0; row < QUERY_ROWS; row++) {
            float *scores = head->scores + row * count + key;
            const Floats shares = quick_exp(load_floats(scores) - largest[row]);
            store_floats(scores, shares);
            sums[row] += shares;
        }
    UNROLLED for (int row = 0; row < QUERY_ROWS; row++) factors[row] = 1 / lane_sum(sums[row]);
}

/* The weighted mean of the values takes the place of the queries. */
INLINED void mix_tile(const HeadScratch *head, size_t at, const float factors[QUERY_ROWS], const int vectors) {
    Floats sums[QUERY_ROWS][FLOAT_VECTORS];
    multiply_float_tile(head->scores, head->padded_count, head->count, head->values + at, head->padded_width, sums, vectors);
    UNROLLED for (int row = 0; row < QUERY_ROWS; row++)
        UNROLLED for (int v = 0; v < vectors; v++)
            store_floats(head->queries + row * head->padded_width + at + v * FLOATS, sums[row][v] * factors[row]);
}

/* FLOATS rows of FLOATS numbers, by swapping ever smaller blocks across the diagonal. */
INLINED void transpose(Floats rows[FLOATS]) {
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2) {
        const Integers upper = (lane_numbers() & distance) != 0;
        UNROLLED for (int row = 0; row < FLOATS; row++)
            if (!(row & distance)) {
                const Floats a = rows[row], b = rows[row + distance];
                rows[row] = choose(upper, swap_lanes(b, distance), a);
                rows[row + distance] = choose(upper, b, swap_lanes(a, distance));
            }
    }
}

INLINED void copy_floats(float *to, const float *from, size_t count) {
    size_t i = 0;
    for (; i + FLOATS <= count; i += FLOATS) store_floats(to + i, load_floats(from + i));
    if (i < count) memcpy(to + i, from + i, (count - i) * sizeof *to);
}

/* A head's rows may be read to the end of a register: slots are padded. What lies beyond `width` is never used. */
INLINED HeadScratch gather_head(const Head *head) {
    const size_t count = head->key_count, width = head->width;
    const size_t padded_count = round_up(count, FLOATS), padded_width = round_up(width, FLOATS);
    HeadScratch own = {count, padded_count, width, padded_width, .keys = head->scratch, .bias_stride = head->mask_stride ? padded_count : 0};
    own.values = own.keys + padded_width * padded_count;
    own.queries = own.values + padded_width * padded_count;
    own.scores = own.queries + QUERY_ROWS * padded_width;
    own.biases = own.scores + QUERY_ROWS * padded_count;

    for (size_t key = 0; key < padded_count; key += FLOATS)
        for (size_t at = 0; at < width; at += FLOATS) {
            Floats block[FLOATS];
            UNROLLED for (size_t i = 0; i < FLOATS; i++)
                block[i] = load_floats(head->keys + (key + i < count ? key + i : 0) * head->stride + at) * head->scale;
            transpose(block);
            UNROLLED for (size_t i = 0; i < FLOATS; i++) store_floats(own.keys + (at + i) * padded_count + key, block[i]);
        }
    for (size_t key = 0; key < count; key++) copy_floats(own.values + key * padded_width, head->values + key * head->stride, padded_width);
    for (size_t row = 0; row < (own.bias_stride ? QUERY_ROWS : 1); row++)
        for (size_t key = 0; key < padded_count; key++) own.biases[row * padded_count + key] = key < count ? 0 : -INFINITY;
    if (head->mask) copy_floats(own.biases, head->mask, count);
    return own;
}

static void attend(const Head *head) {
    const HeadScratch own = gather_head(head);
    for (size_t first = 0; first < head->query_count; first += QUERY_ROWS) {
        const size_t rows = head->query_count - first < QUERY_ROWS ? head->query_count - first : QUERY_ROWS;
        for (size_t row = 0; row < QUERY_ROWS; row++) {
            const size_t query = first + (row < rows ? row : 0);
            copy_floats(own.queries + row * own.padded_width, head->queries + query * head->stride, own.padded_width);
            if (own.bias_stride) copy_floats(own.biases + row * own.bias_stride, head->mask + query * head->mask_stride, own.count);
        }
        float factors[QUERY_ROWS];
        softmax_of_scores(&own, factors);
        size_t at = 0;
        for (; at + FLOAT_VECTORS * FLOATS <= own.padded_width; at += FLOAT_VECTORS * FLOATS) mix_tile(&own, at, factors, FLOAT_VECTORS);
        for (; at + 2 * FLOATS <= own.padded_width; at += 2 * FLOATS) mix_tile(&own, at, factors, 2);
        if (at < own.padded_width) mix_tile(&own, at, factors, 1);
        for (size_t row = 0; row < rows; row++)
            copy_floats(head->outputs + (first + row) * head->stride, own.queries + row * own.padded_width, own.width);
    }
}
