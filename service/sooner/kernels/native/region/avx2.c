/* AVX2 has no dot product of bytes. Digits of 4 and 7 bits are summed in 16 bits, which is twice as fast as 8-bit ones in 32. */
#include "avx_floats.h"

/* Written out, since the compiler would reorder the additions or copy the sums, and run out of registers. */
#define MULTIPLY_ADD(multiply, add, sums, digits, activations)                                                       \
    do {                                                                                                             \
        __m256i products;                                                                                            \
        __asm__(multiply " %3, %2, %1\n\t" add " %1, %0, %0" : "+x"(sums), "=&x"(products) : "x"(digits), "x"(activations)); \
    } while (0)

/* Adds `count` inputs, from input `start` on, to the two 16-bit lanes of each of 16 columns. The loop has about as many
 * instructions as a core can issue, so it prefetches only every other address. */
INLINED void add_to_lanes(__m256i sums[TILE_ROWS][2], const Panel *panel, const RoundedBlock *blocks, int column, size_t start,
                          size_t count, uintptr_t *ahead, const int rows) {
    const uint8_t *line = panel->panel + start * STRIP_COLUMNS + 4 * column;
    for (size_t at = start; at < start + count; at += 16, *ahead += 4 * panel->prefetch_stride) {
        prefetch(*ahead), prefetch(*ahead + 2 * panel->prefetch_stride);
        UNROLLED for (int i = 0; i < 16; i += 4, line += 4 * STRIP_COLUMNS) {
            const __m256i digits[2] = {_mm256_loadu_si256((const void *)line), _mm256_loadu_si256((const void *)(line + 32))};
            UNROLLED for (int row = 0; row < rows; row++) {
                const __m256i four = _mm256_set1_epi32(four_digits(blocks + row, at + i));
                UNROLLED for (int v = 0; v < 2; v++) MULTIPLY_ADD("vpmaddubsw", "vpaddw", sums[row][v], digits[v], four);
            }
        }
    }
}

INLINED void multiply_nibbles(const Panel *panel, size_t first_row, uintptr_t ahead, const int rows) {
    const RoundedBlock *blocks = panel->blocks + first_row;
    for (int column = 0; column < STRIP_COLUMNS; column += 16) {
        __m256i sums[TILE_ROWS][2] = {0};
        add_to_lanes(sums, panel, blocks, column, 0, panel->depth, &ahead, rows);
        Integers wide[TILE_ROWS * 2];
        UNROLLED for (int row = 0; row < rows; row++)
            UNROLLED for (int v = 0; v < 2; v++) {
                /* The centred sum modulo 2^16, made in the upper half, so that a shift restores its sign. */
                const __m256i both = _mm256_add_epi16(sums[row][v], _mm256_slli_epi32(sums[row][v], 16));
                const __m256i centred = _mm256_sub_epi16(both, _mm256_set1_epi16((int16_t)(8 * blocks[row].total)));
                wide[2 * row + v] = (Integers)centred >> 16;
            }
        finish_tile(panel, first_row, column, wide, rows, 2);
    }
}

INLINED void multiply_seven_bits(const Panel *panel, size_t first_row, uintptr_t ahead, const int rows) {
    const RoundedBlock *blocks = panel->blocks + first_row;
    const size_t depth = panel->depth, group = depth < GROUP_DEPTH ? MIN_DEPTH : GROUP_DEPTH;
    for (int column = 0; column < STRIP_COLUMNS; column += 16) {
        Integers wide[TILE_ROWS * 2] = {0};
        for (size_t start = 0; start < depth; start += group) {
            __m256i sums[TILE_ROWS][2];
            UNROLLED for (int row = 0; row < rows; row++) {
                int32_t both;
                memcpy(&both, blocks[row].lane_starts[start / GROUP_DEPTH], sizeof both);
                sums[row][0] = sums[row][1] = _mm256_set1_epi32(both);
            }
            add_to_lanes(sums, panel, blocks, column, start, group, &ahead, rows);
            UNROLLED for (int row = 0; row < rows; row++)
                UNROLLED for (int v = 0; v < 2; v++) wide[2 * row + v] += (Integers)_mm256_madd_epi16(sums[row][v], _mm256_set1_epi16(1));
        }
        finish_tile(panel, first_row, column, wide, rows, 2);
    }
}

INLINED void multiply_bytes(const Panel *panel, size_t first_row, uintptr_t ahead, const int rows) {
    const RoundedBlock *blocks = panel->blocks + first_row;
    const size_t prefetch_stride = panel->prefetch_stride, depth = panel->depth;
    int64_t fours[TILE_ROWS][MAX_DEPTH / 4]; /* the activations in 16 bits */
    for (int row = 0; row < rows; row++)
        for (size_t at = 0; at < depth; at += 16)
            _mm256_storeu_si256((void *)&fours[row][at / 4], _mm256_cvtepi8_epi16(_mm_loadu_si128((const void *)(blocks[row].digits + at))));
    for (int column = 0; column < STRIP_COLUMNS; column += 8) {
        const uint8_t *line = panel->panel + 4 * column;
        __m256i sums[TILE_ROWS][2] = {0}; /* two 32-bit halves for each column */
        for (size_t at = 0; at < depth / 4; at += 4, ahead += 2 * prefetch_stride) {
            prefetch(ahead);
            UNROLLED for (int i = 0; i < 4; i++, line += 4 * STRIP_COLUMNS) {
                const __m256i digits[2] = {_mm256_cvtepu8_epi16(_mm_loadu_si128((const void *)line)),
                                           _mm256_cvtepu8_epi16(_mm_loadu_si128((const void *)(line + 16)))};
                UNROLLED for (int row = 0; row < rows; row++) {
                    const __m256i four = _mm256_set1_epi64x(fours[row][at + i]);
                    UNROLLED for (int v = 0; v < 2; v++) MULTIPLY_ADD("vpmaddwd", "vpaddd", sums[row][v], digits[v], four);
                }
            }
        }
        Integers wide[TILE_ROWS];
        UNROLLED for (int row = 0; row < rows; row++)
            wide[row] = (Integers)_mm256_permute4x64_epi64(_mm256_hadd_epi32(sums[row][0], sums[row][1]), 0xd8) - 128 * blocks[row].total;
        finish_tile(panel, first_row, column, wide, rows, 1);
    }
}

INLINED void multiply_tile(const Panel *panel, size_t first_row, uintptr_t ahead, const int rows) {
    if (panel->bits == 4) multiply_nibbles(panel, first_row, ahead, rows);
    else if (panel->bits == 7) multiply_seven_bits(panel, first_row, ahead, rows);
    else multiply_bytes(panel, first_row, ahead, rows);
}

const RegionPath region_avx2 = REGION_PATH;
