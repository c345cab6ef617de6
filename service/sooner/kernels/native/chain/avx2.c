/* AVX2: pairs of rows, multiplied and added in 16 bits. */
#include <immintrin.h>
#include <string.h>

#include "path.h"

typedef __m256i Vector;
#define LANES 2
#define DEPTH 2
#define VECTORS 8
#define CHUNK_BYTES 64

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

/* The low digits are not masked out. Whole bytes are multiplied, and `flush` takes the high digits' part off again. */
static inline void unpack(const uint8_t *const *rows, size_t at, Vector digits[VECTORS]) {
    for (int part = 0; part < 2; part++) {
        const Vector a = _mm256_loadu_si256((const void *)(rows[0] + at + 32 * part));
        const Vector b = _mm256_loadu_si256((const void *)(rows[1] + at + 32 * part));
        Vector *whole = digits + 4 * part, *high = whole + 2;
        whole[0] = _mm256_unpacklo_epi8(a, b), whole[1] = _mm256_unpackhi_epi8(a, b);
        for (int v = 0; v < 2; v++) high[v] = _mm256_and_si256(_mm256_srli_epi16(whole[v], 4), _mm256_set1_epi8(15));
    }
}

static inline void flush(int32_t *sums, const Vector partial[VECTORS]) {
    Vector *wide = (Vector *)sums;
    for (int v = 0; v < VECTORS; v++) {
        const Vector narrow = v & 2 ? partial[v] : _mm256_sub_epi16(partial[v], _mm256_slli_epi16(partial[v + 2], 4));
        const Vector signs = _mm256_srai_epi16(narrow, 15);
        wide[2 * v] = _mm256_add_epi32(wide[2 * v], _mm256_unpacklo_epi16(narrow, signs));
        wide[2 * v + 1] = _mm256_add_epi32(wide[2 * v + 1], _mm256_unpackhi_epi16(narrow, signs));
    }
}

typedef __m256 Floats;
#define FLOATS 8
static inline Floats fused(Floats a, float b, Floats c) { return _mm256_fmadd_ps(a, _mm256_set1_ps(b), c); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }

#include "digit_loops.h"
#include "float_loops.h"

const FloatOperations avx2_floats = FLOAT_OPERATIONS;
const Path chain_avx2 = {add_digit_group, sort_sums, &avx2_floats};
