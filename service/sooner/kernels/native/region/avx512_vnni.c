#include <immintrin.h>

#include "path.h"

typedef __m512 Floats;
#define FLOATS 16
#define FLOAT_VECTORS 4
static inline Floats fused(Floats a, float b, Floats c) { return _mm512_fmadd_ps(a, _mm512_set1_ps(b), c); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }

static inline Floats swap_lanes(Floats x, int distance) {
    if (distance <= 2) return distance == 1 ? _mm512_shuffle_ps(x, x, 0xb1) : _mm512_shuffle_ps(x, x, 0x4e);
    return distance == 4 ? _mm512_shuffle_f32x4(x, x, 0xb1) : _mm512_shuffle_f32x4(x, x, 0x4e);
}

#include "float_loops.h"

#define DOT_VECTORS 4
#define DIGIT_SHIFT 0
INLINED Integers load_digits(const uint8_t *from) { return (Integers)_mm512_loadu_si512(from); }

INLINED Integers add_dots(Integers sums, Integers digits, Integers four) {
    return (Integers)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)digits, (__m512i)four);
}

#include "dot_tile.h"

const RegionPath region_avx512_vnni = REGION_PATH;
