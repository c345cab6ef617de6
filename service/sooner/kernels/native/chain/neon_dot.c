/* ARM with the dot-product extension: four rows per dot product, added in 32 bits. */
#include <arm_neon.h>
#include <string.h>

#include "path.h"

typedef int32x4_t Vector;
#define LANES 1
#define DEPTH 4
#define VECTORS 8
#define CHUNK_BYTES 16

static inline Vector zero(void) { return vdupq_n_s32(0); }

static inline Vector broadcast(const int8_t *factors) {
    int32_t four;
    memcpy(&four, factors, sizeof four);
    return vdupq_n_s32(four);
}

static inline Vector multiply_add(Vector sums, Vector digits, Vector factors) {
    return vdotq_s32(sums, vreinterpretq_s8_s32(digits), vreinterpretq_s8_s32(factors));
}

static inline void unpack(const uint8_t *const *rows, size_t at, Vector digits[VECTORS]) {
    const uint8x16x2_t first = vzipq_u8(vld1q_u8(rows[0] + at), vld1q_u8(rows[1] + at));
    const uint8x16x2_t second = vzipq_u8(vld1q_u8(rows[2] + at), vld1q_u8(rows[3] + at));
    for (int half = 0; half < 2; half++) {
        const uint16x8x2_t fours = vzipq_u16(vreinterpretq_u16_u8(first.val[half]), vreinterpretq_u16_u8(second.val[half]));
        for (int quarter = 0; quarter < 2; quarter++) {
            const uint8x16_t bytes = vreinterpretq_u8_u16(fours.val[quarter]);
            digits[2 * half + quarter] = vreinterpretq_s32_u8(vandq_u8(bytes, vdupq_n_u8(15)));
            digits[4 + 2 * half + quarter] = vreinterpretq_s32_u8(vshrq_n_u8(bytes, 4));
        }
    }
}

static inline void flush(int32_t *sums, const Vector partial[VECTORS]) {
    for (int v = 0; v < VECTORS; v++) vst1q_s32(sums + 4 * v, vaddq_s32(vld1q_s32(sums + 4 * v), partial[v]));
}

typedef float32x4_t Floats;
#define FLOATS 4
static inline Floats fused(Floats a, float b, Floats c) { return vfmaq_n_f32(c, a, b); }
static inline float fused_one(float a, float b, float c) { return __builtin_fmaf(a, b, c); }

#include "digit_loops.h"
#include "float_loops.h"

static const FloatOperations floats = FLOAT_OPERATIONS;
const Path chain_neon_dot = {add_digit_group, sort_sums, &floats};
