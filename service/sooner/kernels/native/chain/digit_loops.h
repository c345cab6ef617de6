/* The integer loops of every path. The including file defines its instructions first:
 *   Vector, LANES     a register, and how many 16-byte lanes it has
 *   DEPTH             matrix rows that one multiplication takes
 *   CHUNK_BYTES       how much of each is unpacked at a time, into VECTORS registers
 *   zero, unpack, broadcast, multiply_add
 *   flush             adds the partial sums to int32 sums; of every 8 registers there, lane l of register v
 *                     holds the 4 columns from 32 l + 4 v
 */
#include <string.h>

#define STEPS (GROUP / DEPTH)

static inline void prefetch(const uint8_t *row, size_t at) {
#ifdef __x86_64__
    __asm__("prefetcht1 (%0,%1)" : : "r"(row), "r"(at)); /* GCC would spend an instruction on the address */
#else
    __builtin_prefetch(row + at, 0, 2);
#endif
}

/* The low 2-bit digit of each pair. */
static inline Vector low_digits(Vector digits) {
    typedef uint8_t Bytes __attribute__((vector_size(sizeof(Vector))));
    return (Vector)((Bytes)digits & 0x33);
}

static inline __attribute__((always_inline)) void add_group_to_one(const Group *group, const bool cold, const bool two_bits) {
    const size_t bytes = group->columns / 2;
    const int8_t *factors = group->factors;
    int32_t *sums = group->sums;
    Vector spread[STEPS];
    for (int step = 0; step < STEPS; step++) spread[step] = broadcast(factors + step * DEPTH);

    for (size_t at = 0; at < bytes; at += CHUNK_BYTES) {
        Vector partial[VECTORS], low[VECTORS], digits[VECTORS];
        UNROLLED for (int v = 0; v < VECTORS; v++) partial[v] = low[v] = zero();
        UNROLLED for (int step = 0; step < STEPS; step++) {
            /* The hardware prefetcher cannot predict the non-zero rows. Each chunk fetches part of the next group's line. */
            UNROLLED for (int row = 0; cold && row < DEPTH * CHUNK_BYTES / LINE_BYTES; row++)
                prefetch(group->upcoming[step * DEPTH + at % LINE_BYTES * DEPTH / LINE_BYTES + row], at);
            unpack(group->rows + step * DEPTH, at, digits);
            UNROLLED for (int v = 0; v < VECTORS; v++) partial[v] = multiply_add(partial[v], digits[v], spread[step]);
            UNROLLED for (int v = 0; two_bits && v < VECTORS; v++) low[v] = multiply_add(low[v], low_digits(digits[v]), spread[step]);
        }
        flush(sums + group->pair_sums + 2 * at, partial);
        if (two_bits) flush(sums + 2 * at, low);
    }
}

/* A tile: the digits are unpacked once, and serve the whole batch. */
static inline __attribute__((always_inline)) void add_group_to_many(const Group *group, const bool low) {
    const size_t bytes = group->columns / 2;
    for (size_t at = 0; at < bytes; at += CHUNK_BYTES) {
        Vector digits[STEPS][VECTORS];
        for (int row = 0; row < GROUP; row++) prefetch(group->upcoming[row], at);
        for (int step = 0; step < STEPS; step++) unpack(group->rows + step * DEPTH, at, digits[step]);
        for (int step = 0; low && step < STEPS; step++)
            for (int v = 0; v < VECTORS; v++) digits[step][v] = low_digits(digits[step][v]);

        const int8_t *factors = group->factors;
        int32_t *sums = (int32_t *)group->sums + (low ? 0 : group->pair_sums) + 2 * at;
        for (size_t left = group->batch; left; left--, factors += GROUP, sums += group->sums_stride) {
            Vector partial[VECTORS];
            UNROLLED for (int v = 0; v < VECTORS; v++) partial[v] = zero();
            UNROLLED for (int step = 0; step < STEPS; step++) {
                const Vector spread = broadcast(factors + step * DEPTH);
                UNROLLED for (int v = 0; v < VECTORS; v++) partial[v] = multiply_add(partial[v], digits[step][v], spread);
            }
            flush(sums, partial);
        }
    }
}

static void add_digit_group(const Group *group) {
    if (group->batch > 1) {
        add_group_to_many(group, false);
        if (group->pair_sums) add_group_to_many(group, true);
    } else if (group->pair_sums) group->cold ? add_group_to_one(group, true, true) : add_group_to_one(group, false, true);
    else group->cold ? add_group_to_one(group, true, false) : add_group_to_one(group, false, false);
}

static void sort_sums(int32_t *sums, size_t columns) {
    for (size_t at = 0; LANES > 1 && at < columns; at += 32 * LANES) {
        int32_t registers[8][LANES][4];
        memcpy(registers, sums + at, sizeof registers);
        for (int v = 0; v < 8; v++)
            for (int lane = 0; lane < LANES; lane++) memcpy(sums + at + 32 * lane + 4 * v, registers[v][lane], 16);
    }
}
