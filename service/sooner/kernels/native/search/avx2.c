#include "avx.h"

#define PARTIAL_16

static inline Vector multiply_add(Vector sums, Vector digits, Vector query) {
    sums = (Vector)_mm256_add_epi16((__m256i)sums, _mm256_maddubs_epi16((__m256i)digits, (__m256i)query));
    __asm__("" : "+x"(sums)); /* or the compiler reorders the additions, and runs out of registers */
    return sums;
}

static inline Vector widen(Vector sums) { return (Vector)_mm256_madd_epi16((__m256i)sums, _mm256_set1_epi16(1)); }

#include "kernels.h"

const SearchKernels search_avx2 = SEARCH_KERNELS;
