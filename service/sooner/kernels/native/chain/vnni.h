/* VNNI at either width: four rows per dot product, added in 32 bits. The including file defines Vector, LANES,
 * ON (an intrinsic's name at its width), WHOLE (the same, for those named after the register's size) and `multiply_add`. */
#include <string.h>

#define DEPTH 4
#define VECTORS 8
#define CHUNK_BYTES (16 * LANES)

static inline Vector zero(void) { return WHOLE(setzero)(); }

static inline Vector broadcast(const int8_t *factors) {
    int32_t four;
    memcpy(&four, factors, sizeof four);
    return ON(set1_epi32)(four);
}

static inline void unpack(const uint8_t *const *rows, size_t at, Vector digits[VECTORS]) {
    Vector loaded[DEPTH];
    for (int row = 0; row < DEPTH; row++) loaded[row] = WHOLE(loadu)((const void *)(rows[row] + at));
    const Vector low[2] = {ON(unpacklo_epi8)(loaded[0], loaded[1]), ON(unpacklo_epi8)(loaded[2], loaded[3])};
    const Vector high[2] = {ON(unpackhi_epi8)(loaded[0], loaded[1]), ON(unpackhi_epi8)(loaded[2], loaded[3])};
    const Vector fours[4] = {ON(unpacklo_epi16)(low[0], low[1]), ON(unpackhi_epi16)(low[0], low[1]),
                             ON(unpacklo_epi16)(high[0], high[1]), ON(unpackhi_epi16)(high[0], high[1])};
    const Vector mask = ON(set1_epi8)(15);
    for (int v = 0; v < 4; v++) {
        digits[v] = WHOLE(and)(fours[v], mask);
        digits[4 + v] = WHOLE(and)(ON(srli_epi16)(fours[v], 4), mask);
    }
}

static inline void flush(int32_t *sums, const Vector partial[VECTORS]) {
    Vector *wide = (Vector *)sums;
    for (int v = 0; v < VECTORS; v++) wide[v] = ON(add_epi32)(wide[v], partial[v]);
}

#include "digit_loops.h"
