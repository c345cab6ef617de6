#include <arm_neon.h>

#include "path.h"

typedef float32x4_t Floats;
#define FLOATS 4
#define FLOAT_VECTORS 4
static inline Floats fused(Floats a, float b, Floats c) { return vfmaq_n_f32(c, a, b); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
static inline Floats swap_lanes(Floats x, int distance) { return distance == 1 ? vrev64q_f32(x) : vextq_f32(x, x, 2); }

#include "float_loops.h"

#define DOT_VECTORS 4
#define DIGIT_SHIFT 128 /* this dot product takes signed bytes on both sides */
INLINED Integers load_digits(const uint8_t *from) { return (Integers)veorq_u8(vld1q_u8(from), vdupq_n_u8(DIGIT_SHIFT)); }

INLINED Integers add_dots(Integers sums, Integers digits, Integers four) {
    return (Integers)vdotq_s32((int32x4_t)sums, (int8x16_t)digits, (int8x16_t)four);
}

#include "dot_tile.h"

const RegionPath region_neon_dot = REGION_PATH;
