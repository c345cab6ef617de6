#include "product.h"

#include <string.h>

#include "pool.h"

/* A batch goes through this much of the matrix together, so that all but its first rows find it in the cache. */
#define BLOCK_BYTES (1 << 18)
#define COLD_ROWS 3
/* A tile's sums must stay in the second-level cache. */
#define TILE_SUMS 32768
/* Below this many multiplications, handing work to another thread costs more than it saves. */
#define SHARE_MIN_WORK 500000

typedef struct {
    const Product *product;
    size_t columns, row_bytes, strip;
    bool tiled;       /* one list of non-zero inputs serves the whole batch */
    int8_t *gathered; /* a packed tile's factors, group after group */
    size_t nonzero_counts[MAX_BATCH];
} Plan;

static size_t min_size(size_t a, size_t b) { return a < b ? a : b; }
static size_t bytes_of(const Product *product, size_t columns) { return product->packed ? columns / 2 : columns * 4; }

/* Bit i says whether byte i of the eight is not zero. */
static unsigned nonzero_bytes(uint64_t eight) {
    const uint64_t low = 0x7f7f7f7f7f7f7f7f;
    return (unsigned)((((((eight & low) + low) | eight) & ~low) >> 7) * 0x0102040810204080 >> 56);
}

/* Lists the inputs whose factor is not zero in at least one of `batch` rows from `first`. */
static size_t list_nonzero(const Product *product, size_t first, size_t batch, uint32_t *restrict nonzero) {
    size_t count = 0;
    for (size_t start = 0; start < product->inputs; start += 64) {
        const size_t length = min_size(64, product->inputs - start);
        union { uint8_t bytes[64]; uint64_t words[8]; } marks = {{0}};
        for (size_t row = first; row < first + batch; row++) {
            const size_t at = row * product->stride + start;
            if (product->packed)
                for (size_t i = 0; i < length; i++) marks.bytes[i] |= ((const uint8_t *)product->factors)[at + i];
            else
                for (size_t i = 0; i < length; i++) marks.bytes[i] |= ((const float *)product->factors)[at + i] != 0;
        }
        uint64_t mask = 0;
        for (int word = 0; word < 8; word++) mask |= (uint64_t)nonzero_bytes(marks.words[word]) << 8 * word;
        for (; mask; mask &= mask - 1) nonzero[count++] = (uint32_t)(start + (size_t)__builtin_ctzll(mask));
    }
    return count;
}

/* The factors of one group of non-zero inputs, row after row. A short group is filled up with zeros. */
static void gather_factors(const Product *product, size_t first, size_t batch, const uint32_t *restrict nonzero, size_t size,
                           void *restrict factors) {
    if (size < GROUP) memset(factors, 0, batch * GROUP * (product->packed ? 1 : sizeof(float)));
    for (size_t row = 0; row < batch; row++) {
        const size_t start = (first + row) * product->stride;
        if (product->packed) {
            const int8_t *from = (const int8_t *)product->factors + start;
            _Pragma("GCC unroll 8") for (size_t i = 0; i < size; i++) ((int8_t *)factors)[row * GROUP + i] = from[nonzero[i]];
        } else {
            const float *from = (const float *)product->factors + start;
            _Pragma("GCC unroll 8") for (size_t i = 0; i < size; i++) ((float *)factors)[row * GROUP + i] = from[nonzero[i]];
        }
    }
}

/* Past the last non-zero input, its row is repeated: no other row may be read. */
static void point_at_rows(const uint8_t *rows[GROUP], const uint8_t *matrix, size_t row_bytes, const uint32_t *nonzero, size_t at,
                          size_t count) {
    if (at + GROUP <= count)
        for (size_t i = 0; i < GROUP; i++) rows[i] = matrix + nonzero[at + i] * row_bytes;
    else
        for (size_t i = 0; i < GROUP; i++) rows[i] = matrix + nonzero[min_size(at + i, count - 1)] * row_bytes;
}

/* Adds the group of non-zero inputs that starts at `at` to `batch` rows from `first`. */
static void add_group(const Plan *plan, size_t first, size_t batch, size_t at, size_t column, size_t columns) {
    const Product *product = plan->product;
    const size_t count = plan->nonzero_counts[first];
    const uint32_t *nonzero = product->nonzero + first * product->stride;
    const uint8_t *matrix = product->matrix + bytes_of(product, column);
    float factors[MAX_BATCH * GROUP];
    Group group;
    group.columns = columns, group.batch = batch, group.sums_stride = product->stride;
    group.pair_sums = product->two_bits ? plan->columns : 0;
    group.sums = (int32_t *)product->sums + first * product->stride + column;
    group.factors = plan->gathered ? (void *)(plan->gathered + at * batch) : factors;
    if (!plan->gathered) gather_factors(product, first, batch, nonzero + at, min_size(GROUP, count - at), factors);
    point_at_rows(group.rows, matrix, plan->row_bytes, nonzero, at, count);
    group.cold = first < COLD_ROWS;
    if (group.cold) point_at_rows(group.upcoming, matrix, plan->row_bytes, nonzero, at + GROUP, count);
    (product->packed ? product->path->add_group : product->path->floats->add_group)(&group);
}

static void multiply_tiles(const Plan *plan, size_t column, size_t columns) {
    const size_t batch = plan->product->batch, width = whole_lines(TILE_SUMS / batch);
    for (size_t done = 0; done < columns; done += width)
        for (size_t at = 0; at < plan->nonzero_counts[0]; at += GROUP)
            add_group(plan, 0, batch, at, column + done, min_size(width, columns - done));
}

static void multiply_rows(const Plan *plan, size_t column, size_t columns) {
    const Product *product = plan->product;
    const size_t block = BLOCK_BYTES / bytes_of(product, columns) + 1;
    size_t next[MAX_BATCH] = {0};
    for (size_t end = block; end < product->inputs + block; end += block)
        for (size_t row = 0; row < product->batch; row++) {
            const uint32_t *nonzero = product->nonzero + row * product->stride;
            for (; next[row] < plan->nonzero_counts[row] && nonzero[next[row]] < end; next[row] += GROUP)
                add_group(plan, row, 1, next[row], column, columns);
        }
}

static void multiply_strip(void *context, size_t index) {
    const Plan *plan = context;
    const Product *product = plan->product;
    const size_t column = index * plan->strip, columns = min_size(plan->strip, plan->columns - column);
    int32_t *sums = (int32_t *)product->sums + column;
    for (size_t row = 0; row < product->batch; row++)
        for (size_t half = 0; half <= product->two_bits; half++)
            memset(sums + row * product->stride + half * plan->columns, 0, columns * sizeof *sums);
    (plan->tiled ? multiply_tiles : multiply_rows)(plan, column, columns);
    for (size_t row = 0; product->packed && row < product->batch; row++, sums += product->stride) {
        product->path->sort_sums(sums, columns);
        if (!product->two_bits) continue;
        int32_t *restrict pairs = sums + plan->columns; /* the low digit + 4 · the high one */
        product->path->sort_sums(pairs, columns);
        for (size_t i = 0; i < columns; i++) pairs[i] = (pairs[i] - sums[i]) >> 2;
    }
}

/* One thread's share of a single row's non-zero inputs, into its own sums. The caller takes the last share first. */
static void multiply_share(void *context, size_t index) {
    Plan plan = *(const Plan *)context;
    Product share = *plan.product;
    const size_t nonzero = plan.nonzero_counts[0], each = (nonzero / GROUP / share.threads + 1) * GROUP;
    const size_t rank = share.threads - 1 - index, first = min_size(rank * each, nonzero);
    if (rank) share.sums = share.partial_sums + (rank - 1) * share.stride;
    share.nonzero += first;
    plan.nonzero_counts[0] = min_size(each, nonzero - first);
    plan.product = &share;
    plan.strip = plan.columns;
    multiply_strip(&plan, 0);
}

/* Whole matrix rows stream faster than strips of them. Only integers give the same sum in any order. */
static void multiply_in_shares(Plan *plan) {
    const Product *product = plan->product;
    pool_run(multiply_share, plan, product->threads);
    int32_t *restrict sums = product->sums;
    for (size_t share = 0, columns = plan->columns << product->two_bits; share < product->threads - 1; share++) {
        const int32_t *restrict partial = product->partial_sums + share * product->stride;
        for (size_t i = 0; i < columns; i++) sums[i] += partial[i];
    }
}

/* A tile multiplies zeros too, but unpacks each matrix row once. It pays where rows share their non-zero inputs. */
static bool tile_pays(const Product *product, size_t nonzero_total, size_t nonzero_shared) {
    if (product->packed) return nonzero_shared * (product->batch + 3) < nonzero_total * 2;
    return nonzero_shared * (product->batch + 4) < nonzero_total * 4;
}

void multiply(const Product *product) {
    Plan plan;
    plan.product = product;
    plan.columns = product->packed ? plane_columns(product->outputs, product->two_bits) : product->outputs;
    plan.row_bytes = bytes_of(product, plan.columns);
    plan.tiled = false;
    plan.gathered = NULL;

    size_t nonzero_total = 0;
    for (size_t row = 0; row < product->batch; row++)
        nonzero_total += plan.nonzero_counts[row] = list_nonzero(product, row, 1, product->nonzero + row * product->stride);
    if (product->batch > 1) {
        plan.nonzero_counts[0] = list_nonzero(product, 0, product->batch, product->nonzero);
        plan.tiled = tile_pays(product, nonzero_total, plan.nonzero_counts[0]);
        if (!plan.tiled) plan.nonzero_counts[0] = list_nonzero(product, 0, 1, product->nonzero);
    }
    if (plan.tiled && product->packed) {
        plan.gathered = (int8_t *)(product->nonzero + product->stride); /* the other rows' lists are not needed now */
        for (size_t at = 0, count = plan.nonzero_counts[0]; at < count; at += GROUP)
            gather_factors(product, 0, product->batch, product->nonzero + at, min_size(GROUP, count - at),
                           plan.gathered + at * product->batch);
    }

    const size_t threads = nonzero_total * (plan.columns << product->two_bits) < SHARE_MIN_WORK ? 1 : product->threads;
    if (threads > 1 && product->packed && product->batch == 1) {
        multiply_in_shares(&plan);
        return;
    }
    plan.strip = whole_lines((plan.columns + threads - 1) / threads);
    const size_t strips = (plan.columns + plan.strip - 1) / plan.strip;
    if (strips > 1) pool_run(multiply_strip, &plan, strips);
    else multiply_strip(&plan, 0);
}
