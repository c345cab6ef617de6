#include "avx.h"

typedef int16_t Partial __attribute__((vector_size(VECTOR_BYTES)));

static inline Partial multiply_add(Partial sums, Vector digits, Vector query) {
    sums += (Partial)_mm256_maddubs_epi16((__m256i)digits, (__m256i)query);
    __asm__("" : "+x"(sums)); /* or the compiler reorders the additions, and runs out of registers */
    return sums;
}

static inline Vector widen(Partial sums) { return (Vector)_mm256_madd_epi16((__m256i)sums, _mm256_set1_epi16(1)); }

#include "kernels.h"

const SearchKernels search_avx2 = SEARCH_KERNELS;
