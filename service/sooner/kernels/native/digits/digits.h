/* The jobs' product: a block of integer digits times a vector of digits, exactly (modulo 2^64). */
#pragma once

#include "cpu.h"

/* 4-bit digits come in groups of 64, as sixteen uint16: nibble k of word l holds digit 16k + l, plus 8. */
enum { GROUP = 64, GROUP_WORDS = 16, NIBBLE_OFFSET = 8 };

/* The kernels work on this many rows at once, so that they share the loads of the vector. */
enum { BAND = 4 };

typedef struct {
    const void *rows[BAND];
    int bits;           /* of a matrix digit: 4, 8, 16, 32 or 64 */
    const void *vector; /* (columns,) int16 without -32768, or int64 */
    int vector_bits;
    size_t columns;
} Band;

typedef struct {
    /* Adds each row's product to `sums`, without taking off NIBBLE_OFFSET. */
    void (*add_products)(const Band *band, uint64_t sums[BAND]);
} DigitKernels;

DECLARE_KERNELS(DigitKernels, digits);

/* The same in plain C, from `first_column` on. */
void add_last_products(const Band *band, size_t first_column, uint64_t sums[BAND]);

static inline size_t digit_row_bytes(int bits, size_t columns) {
    return bits == 4 ? (columns + GROUP - 1) / GROUP * GROUP / 2 : columns * (size_t)(bits / 8);
}

/* out (rows,) = block (rows, columns) @ band.vector. False if another thread has set *stop before the end. */
bool multiply_digits(InstructionSet set, Band band, const char *block, size_t rows, uint64_t *out, const char *stop,
                     size_t threads);
