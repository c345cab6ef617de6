/* The float32 loops of a path. The including file defines FLOATS (per register), and `fused` and `fused_one`: a · b + c.
 *
 * Every sum takes its terms in the order of the inputs, so a row has the same bits alone, in a tile or on any thread.
 */
#include <math.h>
#include <string.h>

#include "functions.h"

#define TILE_ROWS 4
#define TILE_VECTORS 2
#define TILE_COLUMNS (TILE_VECTORS * FLOATS)

static inline Floats load_floats(const float *from) {
    Floats values;
    memcpy(&values, from, sizeof values);
    return values;
}

static inline void store_floats(float *to, Floats values) { memcpy(to, &values, sizeof values); }

static inline __attribute__((always_inline)) void add_float_tile(const float *const rows[GROUP], size_t at,
                                                                 const float *factors, float *sums, size_t stride,
                                                                 const int batch) {
    Floats partial[TILE_ROWS][TILE_VECTORS];
    for (int b = 0; b < batch; b++)
        for (int v = 0; v < TILE_VECTORS; v++) partial[b][v] = load_floats(sums + b * stride + v * FLOATS);
    _Pragma("GCC unroll 4") for (int row = 0; row < GROUP; row++)
        for (int b = 0; b < batch; b++)
            for (int v = 0; v < TILE_VECTORS; v++)
                partial[b][v] = fused(load_floats(rows[row] + at + v * FLOATS), factors[b * GROUP + row], partial[b][v]);
    for (int b = 0; b < batch; b++)
        for (int v = 0; v < TILE_VECTORS; v++) store_floats(sums + b * stride + v * FLOATS, partial[b][v]);
}

static void add_float_group(const Group *group) {
    const size_t batch = group->batch, stride = group->sums_stride, columns = group->columns;
    const float *factors = group->factors, *rows[GROUP], *copied[GROUP];
    float *sums = group->sums;
    /* Rows that lie a power of two apart evict each other from the first cache, so a tile reads a copy. */
    _Alignas(LINE_BYTES) float copy[GROUP][TILE_COLUMNS];
    for (int row = 0; row < GROUP; row++) rows[row] = (const float *)group->rows[row], copied[row] = copy[row];

    size_t at = 0;
    for (; at + TILE_COLUMNS <= columns; at += TILE_COLUMNS) {
        for (int row = 0; row < GROUP; row++) __builtin_prefetch(group->upcoming[row] + at * sizeof(float), 0, 2);
        if (batch == 1) {
            add_float_tile(rows, at, factors, sums + at, stride, 1);
            continue;
        }
        for (int row = 0; row < GROUP; row++)
            for (int v = 0; v < TILE_VECTORS; v++)
                store_floats(copy[row] + v * FLOATS, load_floats(rows[row] + at + v * FLOATS));
        size_t b = 0;
        for (; b + TILE_ROWS <= batch; b += TILE_ROWS)
            add_float_tile(copied, 0, factors + b * GROUP, sums + b * stride + at, stride, TILE_ROWS);
        for (; b < batch; b++) add_float_tile(copied, 0, factors + b * GROUP, sums + b * stride + at, stride, 1);
    }
    for (size_t b = 0; b < batch; b++)
        for (size_t column = at; column < columns; column++) {
            float sum = sums[b * stride + column];
            for (int row = 0; row < GROUP; row++) sum = fused_one(rows[row][column], factors[b * GROUP + row], sum);
            sums[b * stride + column] = sum;
        }
}

/* Rounds to 8 bits what `values` has gained since `used`, and moves `used` on by what the digits are worth. */
static Rounding round_change(const float *restrict values, float *restrict used, int8_t *restrict digits, size_t count) {
    /* Magnitudes compare as integers, which vectorizes and puts NaN on top. */
    int32_t largest_bits = 0;
    for (size_t i = 0; i < count; i++) {
        int32_t bits = bits_of(values[i] - used[i]) & INT32_MAX;
        largest_bits = bits > largest_bits ? bits : largest_bits;
    }
    const float largest = float_of(largest_bits);
    if (!(largest < INFINITY) || largest < 1e-30f) {
        memset(digits, 0, count);
        return (Rounding){largest < 1e-30f ? 0 : NAN, 0};
    }
    /* Beyond a million inputs, full digits could overflow a 32-bit sum. */
    const size_t room = INT32_MAX / 15 / count;
    const float levels = room < 127 ? (float)room : 127, step = largest / levels, inverse = levels / largest;
    int32_t total = 0;
    for (size_t i = 0; i < count; i++) {
        const float digit = nearest((values[i] - used[i]) * inverse);
        digits[i] = (int8_t)(int32_t)digit;
        total += (int32_t)digit;
        used[i] += digit * step;
    }
    return (Rounding){step, total};
}

/* Returns the length of the scaled row. */
static float scale_and_measure(const float *restrict values, const float *restrict scales, float *restrict scaled,
                               size_t count) {
    Floats squares = {0};
    float sum = 0;
    size_t i = 0;
    for (; i + FLOATS <= count; i += FLOATS) {
        const Floats product = load_floats(values + i) * load_floats(scales + i);
        store_floats(scaled + i, product);
        squares += product * product;
    }
    for (; i < count; i++) scaled[i] = values[i] * scales[i], sum += scaled[i] * scaled[i];
    for (int lane = 0; lane < FLOATS; lane++) sum += squares[lane];
    return sqrtf(sum);
}

static void add_sums(const int32_t *restrict sums, Rounding rounding, const float *restrict steps,
                     const float *restrict offsets, float *restrict totals, size_t count) {
    const float digit_total = (float)rounding.total;
    for (size_t i = 0; i < count; i++) totals[i] += rounding.step * ((float)sums[i] * steps[i] + digit_total * offsets[i]);
}

#define FLOAT_OPERATIONS {add_float_group, apply, round_change, scale_and_measure, add_sums}
