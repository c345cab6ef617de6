#include <arm_neon.h>

#include "path.h"

typedef float32x4_t Floats;
typedef int32_t Integers __attribute__((vector_size(sizeof(Floats))));
typedef uint32_t Words __attribute__((vector_size(sizeof(Floats))));
#define FLOATS 4
#define FLOAT_VECTORS 4
static inline Floats fused(Floats a, Floats b, Floats c) { return vfmaq_f32(c, a, b); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
static inline Floats larger(Floats a, Floats b) { return vbslq_f32(vcgtq_f32(a, b), a, b); }
static inline Floats smaller(Floats a, Floats b) { return vbslq_f32(vcltq_f32(a, b), a, b); }
static inline Floats swap_lanes(Floats x, int distance) { return distance == 1 ? vrev64q_f32(x) : vextq_f32(x, x, 2); }

static inline Integers nearest_integers(Floats x) { return (Integers)vcvtnq_s32_f32(x); }

static inline void store_bytes(int8_t *to, const Integers x[4]) {
    const int16x8_t first = vuzp1q_s16((int16x8_t)x[0], (int16x8_t)x[1]), second = vuzp1q_s16((int16x8_t)x[2], (int16x8_t)x[3]);
    vst1q_s8(to, vuzp1q_s8((int8x16_t)first, (int8x16_t)second));
}

#include "loops.h"

#define DOT_VECTORS 4
#define DIGIT_SHIFT 128 /* this dot product takes signed bytes on both sides */
INLINED Integers load_digits(const uint8_t *from) { return (Integers)veorq_u8(vld1q_u8(from), vdupq_n_u8(DIGIT_SHIFT)); }

INLINED Integers add_dots(Integers sums, Integers digits, Integers four) {
    return (Integers)vdotq_s32((int32x4_t)sums, (int8x16_t)digits, (int8x16_t)four);
}

#include "dot_tile.h"

const RegionPath region_neon_dot = REGION_PATH;
