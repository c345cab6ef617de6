#include <immintrin.h>

#include "path.h"

typedef __m512i Vector;
#define LANES 4
#define ON(name) _mm512_##name
#define WHOLE(name) _mm512_##name##_si512

static inline Vector multiply_add(Vector sums, Vector digits, Vector factors) {
    return _mm512_dpbusd_epi32(sums, digits, factors);
}

#include "vnni.h"

const Path chain_avx512_vnni = {add_digit_group, sort_sums, &avx2_floats};
