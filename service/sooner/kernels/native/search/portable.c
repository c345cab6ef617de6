/* Any CPU: the compiler maps its generic vectors to the baseline instruction set. */
#include "search.h"

#define VECTOR_BYTES 16
#define TILE 2
#define TILE_BLOCKS 1
#define PARTIAL_16
typedef int32_t Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t Words __attribute__((vector_size(VECTOR_BYTES)));
typedef int16_t Shorts __attribute__((vector_size(VECTOR_BYTES)));
typedef uint16_t UnsignedShorts __attribute__((vector_size(VECTOR_BYTES)));

static inline Vector multiply_add(Vector sums, Vector digits, Vector query) {
    const Shorts even = (Shorts)((UnsignedShorts)query << 8) >> 8, odd = (Shorts)query >> 8;
    return (Vector)((Shorts)sums + ((Shorts)digits & 0xff) * even + ((Shorts)digits >> 8) * odd);
}

static inline Vector widen(Vector sums) { return ((Vector)((Words)sums << 16) >> 16) + (sums >> 16); }

static inline unsigned at_least(const float *keys, float threshold) {
    unsigned mask = 0;
    for (int r = 0; r < BLOCK_ROWS; r++) mask |= (unsigned)(keys[r] >= threshold) << r;
    return mask;
}

#include "kernels.h"

const SearchKernels search_portable = SEARCH_KERNELS;
