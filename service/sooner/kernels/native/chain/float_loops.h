/* The float32 loops of a path. The including file defines FLOATS (per register), and `fused` and `fused_one`: a · b + c.
 *
 * Every sum takes its terms in the order of the inputs, so a row has the same bits alone, in a tile or on any thread.
 */
#include <math.h>
#include <string.h>

#include "functions.h"

#define STREAMS 8
#define FEW_ROWS 20
#define TILE_ROWS 4
#define TILE_VECTORS 2
#define TILE_COLUMNS (TILE_VECTORS * FLOATS)

static inline Floats load_floats(const float *from) {
    Floats values;
    memcpy(&values, from, sizeof values);
    return values;
}

static inline void store_floats(float *to, Floats values) { memcpy(to, &values, sizeof values); }

static inline __attribute__((always_inline)) void add_float_tile(const float *const *rows, const int depth, size_t at,
                                                                 const float *factors, const int batch, float *sums,
                                                                 size_t stride) {
    Floats partial[TILE_ROWS][TILE_VECTORS];
    for (int b = 0; b < batch; b++)
        for (int v = 0; v < TILE_VECTORS; v++) partial[b][v] = load_floats(sums + b * stride + v * FLOATS);
    _Pragma("GCC unroll 8") for (int row = 0; row < depth; row++)
        for (int b = 0; b < batch; b++)
            for (int v = 0; v < TILE_VECTORS; v++)
                partial[b][v] = fused(load_floats(rows[row] + at + v * FLOATS), factors[b * GROUP + row], partial[b][v]);
    for (int b = 0; b < batch; b++)
        for (int v = 0; v < TILE_VECTORS; v++) store_floats(sums + b * stride + v * FLOATS, partial[b][v]);
}

/* A small batch is bound by memory, not arithmetic, and memory is fastest with few streams. */
static void stream_floats(const Group *group, size_t columns) {
    for (int first = 0; first < GROUP; first += STREAMS) {
        const float *rows[STREAMS], *factors = (const float *)group->factors + first;
        for (int row = 0; row < STREAMS; row++) rows[row] = (const float *)group->rows[first + row];
        for (size_t at = 0; at < columns; at += TILE_COLUMNS)
            for (size_t b = 0; b < group->batch; b++)
                add_float_tile(rows, STREAMS, at, factors + b * GROUP, 1, (float *)group->sums + b * group->sums_stride + at, 0);
    }
}

static void tile_floats(const Group *group, size_t columns) {
    const size_t batch = group->batch, stride = group->sums_stride;
    const float *factors = group->factors, *copied[GROUP];
    /* Rows that lie a power of two apart evict each other from the first cache, so a tile reads a copy. */
    _Alignas(LINE_BYTES) float copy[GROUP][TILE_COLUMNS];
    for (int row = 0; row < GROUP; row++) copied[row] = copy[row];
    for (size_t at = 0; at < columns; at += TILE_COLUMNS) {
        for (int row = 0; row < GROUP; row++) {
            __builtin_prefetch(group->upcoming[row] + at * sizeof(float), 0, 2);
            for (int v = 0; v < TILE_VECTORS; v++)
                store_floats(copy[row] + v * FLOATS, load_floats((const float *)group->rows[row] + at + v * FLOATS));
        }
        float *sums = (float *)group->sums + at;
        size_t b = 0;
        for (; b + TILE_ROWS <= batch; b += TILE_ROWS)
            add_float_tile(copied, GROUP, 0, factors + b * GROUP, TILE_ROWS, sums + b * stride, stride);
        for (; b < batch; b++) add_float_tile(copied, GROUP, 0, factors + b * GROUP, 1, sums + b * stride, stride);
    }
}

/* The columns from `at`, which fill no tile. A model's last layer often has no others. */
static void add_last_columns(const float *const *rows, const float *factors, size_t at, size_t columns, float *sums) {
    if (columns < FLOATS) {
        for (size_t column = at; column < columns; column++)
            for (int row = 0; row < GROUP; row++) sums[column] = fused_one(rows[row][column], factors[row], sums[column]);
        return;
    }
    /* Two registers that may overlap each other, and the columns before `at`, which are put back. */
    const size_t second = columns - FLOATS, first = at < second ? at : second;
    const Floats before = load_floats(sums + (at ? at - FLOATS : 0));
    Floats low = load_floats(sums + first), high = load_floats(sums + second);
    for (int row = 0; row < GROUP; row++) {
        low = fused(load_floats(rows[row] + first), factors[row], low);
        high = fused(load_floats(rows[row] + second), factors[row], high);
    }
    store_floats(sums + first, low), store_floats(sums + second, high);
    if (at) store_floats(sums + at - FLOATS, before);
}

static void add_float_group(const Group *group) {
    const size_t tiled = group->columns / TILE_COLUMNS * TILE_COLUMNS;
    if (tiled) (group->batch < FEW_ROWS ? stream_floats : tile_floats)(group, tiled);
    for (size_t b = 0; tiled < group->columns && b < group->batch; b++)
        add_last_columns((const float *const *)group->rows, (const float *)group->factors + b * GROUP, tiled,
                         group->columns, (float *)group->sums + b * group->sums_stride);
}

/* A factor under about a sixth of the usual size costs a whole matrix row, and adds less than a plane's own error. */
static void drop_small_factors(int8_t *factors, size_t count) {
    int64_t squares = 0, nonzero = 0;
    for (size_t start = 0; start < count; start += 65536) { /* 32-bit sums vectorize better */
        int32_t some_squares = 0, some_nonzero = 0;
        const size_t end = count - start < 65536 ? count : start + 65536;
        for (size_t i = start; i < end; i++)
            some_squares += factors[i] * factors[i], some_nonzero += factors[i] != 0;
        squares += some_squares, nonzero += some_nonzero;
    }
    int8_t least = 1;
    while (nonzero && 7 * (2 * least + 1) * (2 * least + 1) * nonzero <= squares) least++;
    for (size_t i = 0; i < count; i++) factors[i] = factors[i] < least && factors[i] > -least ? 0 : factors[i];
}

/* Rounds values − used to int8, and adds the rounded amount to `used`. All three arrays are (count,). */
static Rounding round_change(const float *restrict values, float *restrict used, int8_t *restrict digits, size_t count,
                             bool pruning) {
    /* Magnitudes compare as integers, which vectorizes and makes NaN the largest. */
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
    const float levels = room < TOP_FACTOR ? (float)room : TOP_FACTOR, step = largest / levels, inverse = levels / largest;
    for (size_t i = 0; i < count; i++) digits[i] = (int8_t)(int32_t)nearest((values[i] - used[i]) * inverse);
    if (pruning) drop_small_factors(digits, count);
    int32_t total = 0;
    for (size_t i = 0; i < count; i++) total += digits[i], used[i] += (float)digits[i] * step;
    return (Rounding){step, total};
}

/* scaled = values · scales. Returns its Euclidean norm. */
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
