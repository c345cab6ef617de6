/* The float32 loops on 256-bit registers. */
#include <immintrin.h>

#include "path.h"

typedef __m256 Floats;
typedef int32_t Integers __attribute__((vector_size(sizeof(Floats))));
typedef uint32_t Words __attribute__((vector_size(sizeof(Floats))));
#define FLOATS 8
#define FLOAT_VECTORS 2
static inline Floats fused(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
static inline Floats larger(Floats a, Floats b) { return _mm256_max_ps(a, b); }
static inline Floats smaller(Floats a, Floats b) { return _mm256_min_ps(a, b); }

static inline Floats swap_lanes(Floats x, int distance) {
    if (distance == 4) return _mm256_permute2f128_ps(x, x, 1);
    return distance == 1 ? _mm256_shuffle_ps(x, x, 0xb1) : _mm256_shuffle_ps(x, x, 0x4e);
}

static inline Integers nearest_integers(Floats x) { return (Integers)_mm256_cvtps_epi32(x); }

static inline void store_bytes(int8_t *to, const Integers x[4]) {
    const __m256i first = _mm256_packs_epi32((__m256i)x[0], (__m256i)x[1]), second = _mm256_packs_epi32((__m256i)x[2], (__m256i)x[3]);
    const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    _mm256_storeu_si256((void *)to, _mm256_permutevar8x32_epi32(_mm256_packs_epi16(first, second), order));
}

#include "loops.h"
