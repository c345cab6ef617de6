#include <immintrin.h>

#include "path.h"

typedef __m256i Vector;
#define LANES 2
#define ON(name) _mm256_##name
#define WHOLE(name) _mm256_##name##_si256

static inline Vector multiply_add(Vector sums, Vector digits, Vector factors) {
    return _mm256_dpbusd_avx_epi32(sums, digits, factors);
}

#include "vnni.h"

const Path chain_avx_vnni = {add_digit_group, sort_sums, &avx2_floats};
