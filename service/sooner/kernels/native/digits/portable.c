/* Plain C, for any CPU and every width of digit. Sums are unsigned, so that they wrap instead of overflowing. */
#include "digits.h"

#define DOT(digit_type)                                                                  \
    for (size_t c = first; c < columns; c++)                                             \
        sum += (uint64_t)(int64_t)((const digit_type *)row)[c] * (uint64_t)(int64_t)x[c]; \
    return sum

#define DEFINE_WIDE_DOT(name, vector_type)                                                                     \
    static uint64_t name(const void *row, int bits, const vector_type *x, size_t first, size_t columns) {      \
        uint64_t sum = 0;                                                                                      \
        if (bits == 8) { DOT(int8_t); }                                                                        \
        if (bits == 16) { DOT(int16_t); }                                                                      \
        if (bits == 32) { DOT(int32_t); }                                                                      \
        if (bits == 64) { DOT(int64_t); }                                                                      \
        for (size_t c = first; c < columns; c++) {                                                             \
            unsigned word = ((const uint16_t *)row)[c / GROUP * GROUP_WORDS + c % GROUP_WORDS];                \
            sum += (uint64_t)(word >> (c % GROUP / GROUP_WORDS * 4) & 15) * (uint64_t)(int64_t)x[c];           \
        }                                                                                                      \
        return sum;                                                                                            \
    }

DEFINE_WIDE_DOT(dot_int16, int16_t)
DEFINE_WIDE_DOT(dot_int64, int64_t)

/* The common cases, a group at a time in 32 bits, which compilers turn into SIMD. */
static int32_t group_of_nibbles(const uint16_t *words, const int16_t *x) {
    int16_t digits[GROUP];
    for (int l = 0; l < GROUP_WORDS; l++)
        for (int k = 0; k < 4; k++) digits[k * GROUP_WORDS + l] = (int16_t)(words[l] >> 4 * k & 15);
    int32_t sum = 0;
    for (int c = 0; c < GROUP; c++) sum += digits[c] * x[c];
    return sum;
}

static int32_t group_of_bytes(const int8_t *digits, const int16_t *x) {
    int32_t sum = 0;
    for (int c = 0; c < GROUP; c++) sum += digits[c] * x[c];
    return sum;
}

static uint64_t dot_narrow(const void *row, int bits, const int16_t *x, size_t c, size_t columns) {
    uint64_t sum = 0;
    for (; bits <= 8 && c + GROUP <= columns; c += GROUP)
        sum += (uint64_t)(int64_t)(bits == 4 ? group_of_nibbles((const uint16_t *)row + c / 4, x + c)
                                             : group_of_bytes((const int8_t *)row + c, x + c));
    return sum + dot_int16(row, bits, x, c, columns);
}

void add_last_products(const Band *band, size_t first_column, uint64_t sums[BAND]) {
    for (int r = 0; r < BAND; r++)
        sums[r] += band->vector_bits == 16
                       ? dot_narrow(band->rows[r], band->bits, band->vector, first_column, band->columns)
                       : dot_int64(band->rows[r], band->bits, band->vector, first_column, band->columns);
}

static void add_products(const Band *band, uint64_t sums[BAND]) { add_last_products(band, 0, sums); }

const DigitKernels digits_portable = {add_products};
