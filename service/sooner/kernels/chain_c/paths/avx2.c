/* AVX2: pairs of rows, multiplied and added in 16 bits. */
#include <immintrin.h>
#include <string.h>

#include "path.h"

typedef __m256i Vector;
#define LANES 2
#define DEPTH 2
#define VECTORS 4

static inline Vector zero(void) { return _mm256_setzero_si256(); }

static inline Vector broadcast(const int8_t *factors) {
    int16_t pair;
    memcpy(&pair, factors, sizeof pair);
    return _mm256_set1_epi16(pair);
}

static inline Vector multiply_add(Vector sums, Vector digits, Vector factors) {
    sums = _mm256_add_epi16(sums, _mm256_maddubs_epi16(digits, factors));
    __asm__("" : "+x"(sums)); /* or the compiler reorders the additions, and runs out of registers */
    return sums;
}

static inline void unpack(const uint8_t *const *rows, size_t at, Vector digits[VECTORS]) {
    const Vector a = _mm256_loadu_si256((const void *)(rows[0] + at)), b = _mm256_loadu_si256((const void *)(rows[1] + at));
    const Vector pairs[2] = {_mm256_unpacklo_epi8(a, b), _mm256_unpackhi_epi8(a, b)}, mask = _mm256_set1_epi8(15);
    for (int half = 0; half < 2; half++) {
        digits[half] = _mm256_and_si256(pairs[half], mask);
        digits[2 + half] = _mm256_and_si256(_mm256_srli_epi16(pairs[half], 4), mask);
    }
}

static inline void flush(int32_t *sums, const Vector partial[VECTORS]) {
    Vector *wide = (Vector *)sums;
    for (int v = 0; v < VECTORS; v++) {
        const Vector signs = _mm256_srai_epi16(partial[v], 15);
        wide[2 * v] = _mm256_add_epi32(wide[2 * v], _mm256_unpacklo_epi16(partial[v], signs));
        wide[2 * v + 1] = _mm256_add_epi32(wide[2 * v + 1], _mm256_unpackhi_epi16(partial[v], signs));
    }
}

typedef __m256 Floats;
#define FLOATS 8
static inline Floats fused(Floats a, float b, Floats c) { return _mm256_fmadd_ps(a, _mm256_set1_ps(b), c); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }

#include "digit_loops.h"
#include "float_loops.h"

const FloatOperations avx2_floats = FLOAT_OPERATIONS;
const Path avx2_path = {"avx2", add_digit_group, sort_sums, &avx2_floats};
