#include "avx.h"

typedef Vector Partial;

static inline Vector multiply_add(Vector sums, Vector digits, Vector query) {
    return (Vector)_mm256_dpbusd_avx_epi32((__m256i)sums, (__m256i)digits, (__m256i)query);
}

static inline Vector widen(Vector sums) { return sums; }

#include "kernels.h"

const SearchKernels search_avx_vnni = SEARCH_KERNELS;
