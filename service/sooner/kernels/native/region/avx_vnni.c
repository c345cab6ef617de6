#include "avx_floats.h"

#define DOT_VECTORS 2
#define DIGIT_SHIFT 0
INLINED Integers load_digits(const uint8_t *from) { return (Integers)_mm256_loadu_si256((const void *)from); }

INLINED Integers add_dots(Integers sums, Integers digits, Integers four) {
    return (Integers)_mm256_dpbusd_avx_epi32((__m256i)sums, (__m256i)digits, (__m256i)four);
}

#include "dot_tile.h"

const RegionPath region_avx_vnni = REGION_PATH;
