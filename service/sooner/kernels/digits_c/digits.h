/* A block of integer digits times a vector of digits, exactly (modulo 2^64). */
#ifndef SOONER_DIGITS_H
#define SOONER_DIGITS_H

#include <stddef.h>
#include <stdint.h>

/* 4-bit digits come in groups of 64, as sixteen uint16: nibble k of word l holds digit 16k + l, plus 8. */
enum { GROUP = 64, GROUP_WORDS = 16, NIBBLE_OFFSET = 8 };

/* The paths work on this many rows at once, so that they share the loads of the vector. */
enum { BAND = 4 };

typedef struct {
    const void *rows[BAND];
    int bits;           /* of a matrix digit: 4, 8, 16, 32 or 64 */
    const void *vector; /* int16 without -32768, or int64 */
    int vector_bits;
    size_t columns;
} band;

/* Each adds its columns' products to `sums`, leaving the nibbles' offset in. */
void digits_portable(const band *band, size_t first_column, uint64_t sums[BAND]);

#if defined(__x86_64__) && defined(__GNUC__)
#define HAVE_DIGITS_AVX2
/* Returns how many columns it has done; the portable path does the rest. */
size_t digits_avx2(const band *band, uint64_t sums[BAND]);
#endif

#endif
