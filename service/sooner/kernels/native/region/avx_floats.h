/* The float32 loops on 256-bit registers. */
#include <immintrin.h>

#include "path.h"

typedef __m256 Floats;
#define FLOATS 8
#define FLOAT_VECTORS 2
static inline Floats fused(Floats a, float b, Floats c) { return _mm256_fmadd_ps(a, _mm256_set1_ps(b), c); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }

static inline Floats swap_lanes(Floats x, int distance) {
    if (distance == 4) return _mm256_permute2f128_ps(x, x, 1);
    return distance == 1 ? _mm256_shuffle_ps(x, x, 0xb1) : _mm256_shuffle_ps(x, x, 0x4e);
}

#include "float_loops.h"
