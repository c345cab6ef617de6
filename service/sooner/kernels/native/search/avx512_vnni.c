#include <immintrin.h>

#include "search.h"

#define VECTOR_BYTES 64
#define TILE 8
#define TILE_BLOCKS 2
typedef int32_t Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef Vector Partial;

static inline Vector multiply_add(Vector sums, Vector digits, Vector query) {
    return (Vector)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)digits, (__m512i)query);
}

static inline Vector widen(Vector sums) { return sums; }

static inline unsigned at_least(const float *keys, float threshold) {
    return _mm512_cmp_ps_mask(_mm512_loadu_ps(keys), _mm512_set1_ps(threshold), _CMP_GE_OQ);
}

#include "kernels.h"

const SearchKernels search_avx512_vnni = SEARCH_KERNELS;
