/* What the two 256-bit instruction sets share. */
#include <immintrin.h>

#include "search.h"

#define VECTOR_BYTES 32
#define TILE 4
#define TILE_BLOCKS 1
typedef int32_t Vector __attribute__((vector_size(VECTOR_BYTES)));

static inline unsigned at_least(const float *keys, float threshold) {
    const __m256 limit = _mm256_set1_ps(threshold);
    const int low = _mm256_movemask_ps(_mm256_cmp_ps(_mm256_loadu_ps(keys), limit, _CMP_GE_OQ));
    const int high = _mm256_movemask_ps(_mm256_cmp_ps(_mm256_loadu_ps(keys + 8), limit, _CMP_GE_OQ));
    return (unsigned)(low | high << 8);
}
