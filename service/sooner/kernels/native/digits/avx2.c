/* AVX2, for digits of up to 32 bits against an int16 vector. */
#include "digits.h"

#include <immintrin.h>

#define EACH_ROW _Pragma("GCC unroll 4") for (int r = 0; r < BAND; r++)

/* Sums stay in 32-bit lanes for this many columns: 128 additions of at most 2 · 128 · 32767. */
enum { SPAN = 2048 };
enum { AHEAD = 512 }; /* bytes */

static inline __m256i load(const void *address) { return _mm256_loadu_si256(address); }

/* The CPU's own prefetcher stops at each page. A prefetch never faults, so it may reach past the block. */
static inline void fetch_ahead(const void *row, size_t offset) {
    __builtin_prefetch((const void *)((uintptr_t)row + offset + AHEAD));
}

static inline uint64_t total64(__m256i lanes) {
    __m128i half = _mm_add_epi64(_mm256_castsi256_si128(lanes), _mm256_extracti128_si256(lanes, 1));
    return (uint64_t)_mm_cvtsi128_si64(half) + (uint64_t)_mm_extract_epi64(half, 1);
}

static inline uint64_t total32(__m256i lanes) {
    return total64(_mm256_add_epi64(_mm256_cvtepi32_epi64(_mm256_castsi256_si128(lanes)),
                                    _mm256_cvtepi32_epi64(_mm256_extracti128_si256(lanes, 1))));
}

static void nibbles(const Band *band, size_t first, size_t end, uint64_t sums[BAND]) {
    const int16_t *x = band->vector;
    const __m256i mask = _mm256_set1_epi16(15);
    __m256i lanes[BAND] = {0};
    for (size_t c = first; c < end; c += GROUP) {
        __m256i x0 = load(x + c), x1 = load(x + c + 16), x2 = load(x + c + 32), x3 = load(x + c + 48);
        EACH_ROW {
            fetch_ahead(band->rows[r], c / 2);
            __m256i words = load((const uint16_t *)band->rows[r] + c / 4);
            __m256i p0 = _mm256_madd_epi16(_mm256_and_si256(words, mask), x0);
            __m256i p1 = _mm256_madd_epi16(_mm256_and_si256(_mm256_srli_epi16(words, 4), mask), x1);
            __m256i p2 = _mm256_madd_epi16(_mm256_and_si256(_mm256_srli_epi16(words, 8), mask), x2);
            __m256i p3 = _mm256_madd_epi16(_mm256_srli_epi16(words, 12), x3);
            lanes[r] = _mm256_add_epi32(lanes[r], _mm256_add_epi32(_mm256_add_epi32(p0, p1), _mm256_add_epi32(p2, p3)));
        }
    }
    EACH_ROW sums[r] += total32(lanes[r]);
}

static void bytes(const Band *band, size_t first, size_t end, uint64_t sums[BAND]) {
    __m256i lanes[BAND] = {0};
    for (size_t c = first; c < end; c += 16) {
        __m256i x = load((const int16_t *)band->vector + c);
        EACH_ROW {
            if (c % 64 == 0) fetch_ahead(band->rows[r], c);
            __m256i digits = _mm256_cvtepi8_epi16(_mm_loadu_si128((const void *)((const int8_t *)band->rows[r] + c)));
            lanes[r] = _mm256_add_epi32(lanes[r], _mm256_madd_epi16(digits, x));
        }
    }
    EACH_ROW sums[r] += total32(lanes[r]);
}

/* One product fills a lane. So sum the upper halves apart, and recover the lower ones from the wrapped total. */
static void shorts(const Band *band, size_t first, size_t end, uint64_t sums[BAND]) {
    __m256i wrapped[BAND] = {0}, upper[BAND] = {0};
    for (size_t c = first; c < end; c += 16) {
        __m256i x = load((const int16_t *)band->vector + c);
        EACH_ROW {
            fetch_ahead(band->rows[r], c * 2);
            __m256i products = _mm256_madd_epi16(load((const int16_t *)band->rows[r] + c), x);
            wrapped[r] = _mm256_add_epi32(wrapped[r], products);
            upper[r] = _mm256_add_epi32(upper[r], _mm256_srai_epi32(products, 16));
        }
    }
    EACH_ROW sums[r] += (total32(upper[r]) << 16) + total32(_mm256_sub_epi32(wrapped[r], _mm256_slli_epi32(upper[r], 16)));
}

static void words(const Band *band, size_t first, size_t end, uint64_t sums[BAND]) {
    __m256i lanes[BAND] = {0};
    for (size_t c = first; c < end; c += 8) {
        __m256i even = _mm256_cvtepi16_epi32(_mm_loadu_si128((const void *)((const int16_t *)band->vector + c)));
        __m256i odd = _mm256_srli_epi64(even, 32);
        EACH_ROW {
            fetch_ahead(band->rows[r], c * 4);
            __m256i digits = load((const int32_t *)band->rows[r] + c);
            __m256i products = _mm256_add_epi64(_mm256_mul_epi32(digits, even),
                                                _mm256_mul_epi32(_mm256_srli_epi64(digits, 32), odd));
            lanes[r] = _mm256_add_epi64(lanes[r], products);
        }
    }
    EACH_ROW sums[r] += total64(lanes[r]);
}

static void add_products(const Band *band, uint64_t sums[BAND]) {
    const size_t columns = band->vector_bits == 16 && band->bits < 64 ? band->columns / GROUP * GROUP : 0;
    for (size_t first = 0; first < columns; first += SPAN) {
        size_t end = first + SPAN < columns ? first + SPAN : columns;
        (band->bits == 4 ? nibbles : band->bits == 8 ? bytes : band->bits == 16 ? shorts : words)(band, first, end, sums);
    }
    if (columns < band->columns) add_last_products(band, columns, sums);
}

const DigitKernels digits_avx2 = {add_products};
