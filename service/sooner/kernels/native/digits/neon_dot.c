/* NEON, for digits of up to 16 bits against an int16 vector. */
#include <arm_neon.h>

#include "digits.h"

static inline int16x8_t load_digits(const void *row, int bits, size_t column) {
    if (bits == 16) return vld1q_s16((const int16_t *)row + column);
    if (bits == 8) return vmovl_s8(vld1_s8((const int8_t *)row + column));
    const uint16x8_t words = vld1q_u16((const uint16_t *)row + column / GROUP * GROUP_WORDS + column % GROUP_WORDS);
    const int16x8_t shift = vdupq_n_s16((int16_t)(column % GROUP / GROUP_WORDS * -4));
    return vreinterpretq_s16_u16(vandq_u16(vshlq_u16(words, shift), vdupq_n_u16(15)));
}

static inline __attribute__((always_inline)) void add_band(const Band *band, const int bits, size_t columns,
                                                           uint64_t sums[BAND]) {
    int64x2_t totals[BAND] = {0};
    for (size_t group = 0; group < columns; group += GROUP)
        _Pragma("GCC unroll 8") for (size_t column = group; column < group + GROUP; column += 8) {
            const int16x8_t x = vld1q_s16((const int16_t *)band->vector + column);
            for (int r = 0; r < BAND; r++) {
                const int16x8_t digits = load_digits(band->rows[r], bits, column);
                /* Two products fit in 32 bits, since the vector has no -32768. */
                totals[r] = vpadalq_s32(totals[r], vmlal_high_s16(vmull_s16(vget_low_s16(digits), vget_low_s16(x)), digits, x));
            }
        }
    for (int r = 0; r < BAND; r++) sums[r] += (uint64_t)vaddvq_s64(totals[r]);
}

static void add_products(const Band *band, uint64_t sums[BAND]) {
    const size_t columns = band->vector_bits == 16 && band->bits <= 16 ? band->columns / GROUP * GROUP : 0;
    if (band->bits == 4) add_band(band, 4, columns, sums);
    else if (band->bits == 8) add_band(band, 8, columns, sums);
    else add_band(band, 16, columns, sums);
    add_last_products(band, columns, sums);
}

const DigitKernels digits_neon_dot = {add_products};
