#include "digits.h"

#include <stdatomic.h>

#include "pool.h"

/* A smaller block is done before a sleeping helper wakes up. */
#define PARALLEL_MIN_BYTES (1 << 20)

typedef struct {
    const DigitKernels *kernels;
    Band band;
    const char *block, *stop;
    size_t rows, row_bytes, parts;
    uint64_t *out, offset;
    atomic_bool stopped;
} Block;

/* What NIBBLE_OFFSET adds to each row's sum. */
static uint64_t offset_of(const Band *band) {
    uint64_t sum = 0;
    for (size_t c = 0; band->bits == 4 && c < band->columns; c++)
        sum += (uint64_t)(band->vector_bits == 16 ? ((const int16_t *)band->vector)[c] : ((const int64_t *)band->vector)[c]);
    return sum * NIBBLE_OFFSET;
}

/* A band takes its rows from four far-apart runs: four long streams use the memory bandwidth best. */
static void multiply_part(void *context, size_t part) {
    Block *block = context;
    Band band = block->band;
    const size_t start = block->rows * part / block->parts, end = block->rows * (part + 1) / block->parts;
    const size_t run = (end - start + BAND - 1) / BAND;
    for (size_t first = start; first < start + run; first++) {
        if (__atomic_load_n(block->stop, __ATOMIC_RELAXED)) {
            block->stopped = true;
            return;
        }
        size_t chosen[BAND];
        uint64_t sums[BAND] = {0};
        for (size_t r = 0; r < BAND; r++) {
            chosen[r] = first + r * run < end ? first + r * run : first;
            band.rows[r] = block->block + chosen[r] * block->row_bytes;
        }
        block->kernels->add_products(&band, sums);
        for (size_t r = 0; r < BAND; r++) block->out[chosen[r]] = sums[r] - block->offset;
    }
}

bool multiply_digits(InstructionSet set, Band band, const char *digits, size_t rows, uint64_t *out, const char *stop,
                     size_t threads) {
    const size_t row_bytes = digit_row_bytes(band.bits, band.columns);
    const size_t parts = pool_acquire(rows * row_bytes < PARALLEL_MIN_BYTES ? 1 : threads);
    Block block = {KERNELS_FOR(digits, set), band, digits, stop, rows, row_bytes, parts, out, offset_of(&band), false};
    pool_run(multiply_part, &block, parts);
    pool_release();
    return !block.stopped;
}
