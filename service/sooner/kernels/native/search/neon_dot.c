#include <arm_neon.h>

#include "search.h"

#define VECTOR_BYTES 16
#define TILE 4
#define TILE_BLOCKS 1
typedef int32_t Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef Vector Partial;

static inline Vector multiply_add(Vector sums, Vector digits, Vector query) {
    return (Vector)vdotq_s32((int32x4_t)sums, (int8x16_t)digits, (int8x16_t)query);
}

static inline Vector widen(Vector sums) { return sums; }

static inline unsigned at_least(const float *keys, float threshold) {
    uint32x4_t bits = {1, 2, 4, 8}, mask = {0};
    for (int part = 0; part < 4; part++, bits <<= 4) mask |= bits & vcgeq_f32(vld1q_f32(keys + 4 * part), vdupq_n_f32(threshold));
    return vaddvq_u32(mask);
}

#include "kernels.h"

const SearchKernels search_neon_dot = SEARCH_KERNELS;
