/* Any CPU: the compiler maps its generic vectors to the baseline instruction set. */
#include "search.h"

#define VECTOR_BYTES 16
#define TILE 2
#define TILE_BLOCKS 1
typedef int32_t Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t Words __attribute__((vector_size(VECTOR_BYTES)));
typedef int16_t Partial __attribute__((vector_size(VECTOR_BYTES)));
typedef uint16_t Halves __attribute__((vector_size(VECTOR_BYTES)));

static inline Partial multiply_add(Partial sums, Vector digits, Vector query) {
    const Partial even = (Partial)((Halves)query << 8) >> 8, odd = (Partial)query >> 8;
    return sums + ((Partial)digits & 0xff) * even + ((Partial)digits >> 8) * odd;
}

static inline Vector widen(Partial sums) { return ((Vector)((Words)sums << 16) >> 16) + ((Vector)sums >> 16); }

static inline unsigned at_least(const float *keys, float threshold) {
    unsigned mask = 0;
    for (int r = 0; r < BLOCK_ROWS; r++) mask |= (unsigned)(keys[r] >= threshold) << r;
    return mask;
}

#include "kernels.h"

const SearchKernels search_portable = SEARCH_KERNELS;
