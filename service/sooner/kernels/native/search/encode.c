/* Rows to planes, and a query to bytes. search.h explains the symbols. */
#include <stdatomic.h>
#include <stdlib.h>

#include "pool.h"
#include "scratch.h"
#include "search.h"

#define TASK_ROWS 256
#define MIN_STEP 1e-15 /* keeps products of steps within float32 */
/* Covers the float32 rounding of the gap, relative to h + g. That sum is at least |v|·|w|. */
#define GAP_ROUNDING 4e-6

/* A plane's step, in root mean squares of what it encodes. The first plane's entries are near normal, and the second
 * plane's near uniform with a few outliers. */
static double first_width(int bits) { return bits == 2 ? 1.0 : 0.36; }
static double second_width(int bits) { return bits == 2 ? 0.92 : 0.36; }

static double dot(const double *a, const double *b, size_t count) {
    double sums[8] = {0};
    size_t i = 0;
    for (; i + 8 <= count; i += 8)
        for (size_t lane = 0; lane < 8; lane++) sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; i++) sums[0] += a[i] * b[i];
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
}

static void butterflies(double *restrict low, double *restrict high, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const double a = low[i], b = high[i];
        low[i] = a + b, high[i] = a - b;
    }
}

static size_t power_of_two_within(size_t columns) { return (size_t)1 << (63 - __builtin_clzll(columns)); }

/* (2, size): fixed pseudo-random signs, scaled to make a Hadamard transform of that size orthogonal. */
static void make_signs(double *signs, size_t size) {
    uint64_t state = 1;
    const double scale = 1 / sqrt((double)size);
    for (size_t i = 0; i < 2 * size; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        signs[i] = state >> 63 ? scale : -scale;
    }
}

static void hadamard(double *restrict values, const double *restrict signs, size_t size) {
    for (size_t i = 0; i < size; i++) values[i] *= signs[i];
    size_t span = 1;
    if (size >= 8) { /* the short spans, with counts that the compiler can unroll */
        for (double *eight = values; eight < values + size; eight += 8) {
            for (size_t i = 0; i < 8; i += 2) butterflies(eight + i, eight + i + 1, 1);
            for (size_t i = 0; i < 8; i += 4) butterflies(eight + i, eight + i + 2, 2);
            butterflies(eight, eight + 4, 4);
        }
        span = 8;
    }
    for (; span < size; span *= 2)
        for (size_t i = 0; i < size; i += 2 * span) butterflies(values + i, values + i + span, span);
}

/* An orthogonal map for any width: Hadamard transforms of the first and the last columns, then one that mixes halves. */
static void rotate(double *values, size_t columns, const double *signs) {
    const size_t size = power_of_two_within(columns), half = columns / 2;
    hadamard(values, signs, size);
    hadamard(values + columns - size, signs + size, size);
    butterflies(values, values + half, half);
    for (size_t i = 0; i < 2 * half; i++) values[i] *= M_SQRT1_2;
}

/* Writes the rotated w, and returns h. A zero vector has h = 1 and w = 0, which gives it a cosine of 0. */
static double split_direction(const Planes *planes, const double *values, double length, const double *signs, double *w) {
    const size_t columns = planes->columns;
    const double inverse = length > 0 ? 1 / length : 0;
    for (size_t i = 0; i < columns; i++) w[i] = values[i] * inverse - planes->mean[i];
    const double h = length > 0 ? dot(w, w, columns) / 2 : 1;
    for (size_t i = 0; i < columns; i++) w[i] += h * planes->mean[i];
    rotate(w, columns, signs);
    return h;
}

static uint32_t bfloat_above(double value) {
    const float rounded = (float)value;
    uint32_t bits;
    memcpy(&bits, &rounded, sizeof bits);
    return (bits >> 16) + 1;
}

/* Rounds `rest` to digits, and leaves in it what they miss. */
static Scales quantize(double *restrict rest, size_t columns, int bits, double width, uint8_t *restrict digits) {
    const uint32_t step_bits = bfloat_above(fmax(width * sqrt(dot(rest, rest, columns) / (double)columns), MIN_STEP)) << 16;
    const double step = step_of(step_bits), inverse = 1 / step, top = (1 << bits) - 1;
    for (size_t i = 0; i < columns; i++) {
        const double level = rest[i] * inverse + (top + 1) / 2, above = level > 0 ? level : 0;
        const int32_t digit = (int32_t)(above < top ? above : top);
        digits[i] = (uint8_t)digit;
        rest[i] -= (digit - top / 2) * step;
    }
    return step_bits | bfloat_above(fmax(sqrt(dot(rest, rest, columns)), MIN_STEP));
}

/* `digits` has room for the padded columns, which hold zeros. */
static void encode_row(const Planes *planes, size_t row, double *w, uint8_t *digits) {
    const size_t columns = planes->columns;
    int bits = planes->first_bits;
    size_t bytes = row_bytes(columns, bits);
    planes->scales[row] = quantize(w, columns, bits, first_width(bits), digits);
    uint8_t *line = planes->first + row / BLOCK_ROWS * BLOCK_ROWS * bytes + row % BLOCK_ROWS * 4;
    for (const uint8_t *next = digits; next < digits + columns; line += LINE_BYTES) {
        uint32_t word = 0, field;
        for (int shift = 0; shift < 8; shift += bits, next += 4) memcpy(&field, next, 4), word |= field << shift;
        memcpy(line, &word, 4);
    }

    bits = second_bits(planes), bytes = row_bytes(columns, bits);
    const Scales scales = quantize(w, columns, bits, second_width(bits), digits);
    uint8_t *restrict packed = planes->second + row * second_stride(planes);
    for (int shift = 0; shift < 8; shift += bits, digits += bytes)
        for (size_t i = 0; i < bytes; i++) packed[i] |= (uint8_t)(digits[i] << shift);
    memcpy(packed + bytes, &scales, sizeof scales);
}

typedef struct {
    const Planes *planes;
    size_t first, count;
    const double *values;
    double *lengths;
    atomic_bool out_of_memory;
} Encoding;

static void encode_task(void *context, size_t task) {
    Encoding *encoding = context;
    const Planes *planes = encoding->planes;
    const size_t columns = planes->columns, digit_bytes = columns + 16;
    double *w = thread_scratch(3 * columns * sizeof(double) + digit_bytes);
    if (!w) {
        encoding->out_of_memory = true;
        return;
    }
    double *signs = w + columns;
    uint8_t *digits = memset(w + 3 * columns, 0, digit_bytes);
    make_signs(signs, power_of_two_within(columns));
    for (size_t i = task * TASK_ROWS; i < (task + 1) * TASK_ROWS && i < encoding->count; i++) {
        const double *values = encoding->values + i * columns;
        const double length = encoding->lengths[i] = sqrt(dot(values, values, columns));
        if (!isfinite(length)) continue;
        planes->mean_gaps[encoding->first + i] = (float)split_direction(planes, values, length, signs, w);
        encode_row(planes, encoding->first + i, w, digits);
    }
}

bool encode_rows(const Planes *planes, size_t first, size_t count, const double *values, double *lengths, size_t threads) {
    Encoding encoding = {planes, first, count, values, lengths, false};
    pool_acquire(count > TASK_ROWS ? threads : 1);
    pool_run(encode_task, &encoding, divide_up(count, TASK_ROWS));
    pool_release();
    return !encoding.out_of_memory;
}

bool encode_query(const Planes *planes, Query *query) {
    const size_t columns = planes->columns, padded = divide_up(columns, LINE_BYTES) * LINE_BYTES;
    const size_t bytes = row_bytes(columns, second_bits(planes)), fields = 8 / (size_t)second_bits(planes);
    const size_t field_stride = divide_up(bytes, LINE_BYTES) * LINE_BYTES;
    double *v = thread_scratch(3 * columns * sizeof(double));
    const size_t digit_bytes = padded + fields * field_stride;
    int8_t *digits = query->digits = aligned_alloc(LINE_BYTES, digit_bytes + padded * sizeof(double));
    if (!v || !digits) return false;
    memset(digits, 0, digit_bytes);
    query->values = memcpy(digits + digit_bytes, query->values, columns * sizeof(double)); /* aligned loads are faster */

    query->length = sqrt(dot(query->values, query->values, columns));
    make_signs(v + columns, power_of_two_within(columns));
    const double g = split_direction(planes, query->values, query->length, v + columns, v);
    const double v_length = sqrt(dot(v, v, columns));

    double largest = MIN_STEP;
    for (size_t i = 0; i < columns; i++) largest = fmax(largest, fabs(v[i]));
    const double levels = fmin(127, floor(INT32_MAX / 30.0 / (double)columns)); /* twice a sum must fit 32 bits */
    const double step = (float)(largest / levels);
    query->digit_sum = 0;
    for (size_t i = 0; i < columns; i++) {
        digits[i] = (int8_t)rint(v[i] / step);
        query->digit_sum += digits[i];
        v[i] -= digits[i] * step;
    }
    query->second_digits = digits + padded;
    for (size_t field = 0; field < fields; field++)
        memcpy(query->second_digits + field * field_stride, digits + field * bytes, bytes);

    const double rounding = sqrt(dot(v, v, columns)), float64_rounding = ldexp((double)columns + 64, -48);
    query->gap_base = (float)(g * (1 - GAP_ROUNDING) - float64_rounding);
    query->gap_slope = (float)(1 - g - GAP_ROUNDING);
    query->half_step = (float)(step / 2);
    /* |w| is at most step · √columns / width. */
    query->rounding = (float)(1.00001 * rounding * sqrt((double)columns) / first_width(planes->first_bits));
    query->error_weight = (float)(1.00001 * (v_length + rounding));
    query->unit = fmax(planes->longest, query->length);
    query->unit_length = (float)(query->length / query->unit);
    query->row_factor = (float)(planes->longest / query->unit);
    return true;
}
