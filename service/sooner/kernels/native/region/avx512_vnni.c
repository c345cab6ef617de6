#include <immintrin.h>

#include "path.h"

typedef __m512 Floats;
typedef int32_t Integers __attribute__((vector_size(sizeof(Floats))));
typedef uint32_t Words __attribute__((vector_size(sizeof(Floats))));
#define FLOATS 16
#define FLOAT_VECTORS 4
static inline Floats fused(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
static inline Floats larger(Floats a, Floats b) { return _mm512_max_ps(a, b); }
static inline Floats smaller(Floats a, Floats b) { return _mm512_min_ps(a, b); }

static inline Floats swap_lanes(Floats x, int distance) {
    if (distance <= 2) return distance == 1 ? _mm512_shuffle_ps(x, x, 0xb1) : _mm512_shuffle_ps(x, x, 0x4e);
    return distance == 4 ? _mm512_shuffle_f32x4(x, x, 0xb1) : _mm512_shuffle_f32x4(x, x, 0x4e);
}

static inline Integers nearest_integers(Floats x) { return (Integers)_mm512_cvtps_epi32(x); }

static inline void store_bytes(int8_t *to, const Integers x[4]) {
    const __m512i first = _mm512_packs_epi32((__m512i)x[0], (__m512i)x[1]), second = _mm512_packs_epi32((__m512i)x[2], (__m512i)x[3]);
    const Integers order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
    _mm512_storeu_si512(to, _mm512_permutexvar_epi32((__m512i)order, _mm512_packs_epi16(first, second)));
}

#include "loops.h"

#define DOT_VECTORS 4
#define DIGIT_SHIFT 0
INLINED Integers load_digits(const uint8_t *from) { return (Integers)_mm512_loadu_si512(from); }

INLINED Integers add_dots(Integers sums, Integers digits, Integers four) {
    return (Integers)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)digits, (__m512i)four);
}

#include "dot_tile.h"

const RegionPath region_avx512_vnni = REGION_PATH;
