/* The search kernels of every instruction set. The including file defines first:
 *   Vector, VECTOR_BYTES   a register of int32 lanes, as a GCC vector
 *   TILE                   the most queries that share one unpacking of a block: 2, 4 or 8
 *   TILE_BLOCKS            the blocks of a full tile, which share the loads of its queries: 1 or 2
 *   multiply_add           adds each lane's four products of unsigned digits and signed bytes to a partial sum
 *   Partial, widen         partial sums, which may be pairs of int16, and their conversion to a Vector
 *   at_least               a bit for each of BLOCK_ROWS floats that is not below a threshold
 */
#define LANES (VECTOR_BYTES / 4)
#define PARTIAL_16 (sizeof((Partial){0}[0]) == 2)
#define PARTS (BLOCK_ROWS / LANES)
#define INLINE static inline __attribute__((always_inline))
#define SCAN_AHEAD 6144 /* bytes */
#define SCAN_AHEAD_BLOCKS 16
#define REFINE_AHEAD 12 /* candidates */
#define SCORE_LANES 16  /* running sums of a score, the same for every instruction set */
#define DOUBLE_LANES (VECTOR_BYTES / 8)
#define SCORE_PARTS (SCORE_LANES / DOUBLE_LANES)

typedef double Doubles __attribute__((vector_size(VECTOR_BYTES)));

INLINE Vector load(const void *address) {
    Vector vector;
    memcpy(&vector, address, sizeof vector);
    return vector;
}

INLINE Vector field_of(Vector bytes, const int bits, const int field) {
    return bytes >> field * bits & ((1 << bits) - 1) * 0x01010101;
}

/* How many calls of `multiply_add` a partial sum of 16 bits can take. */
INLINE size_t partial_capacity(const int bits) { return INT16_MAX / (2 * 127 * ((1 << bits) - 1)); }

/* A prefetch never faults, so it may reach past an array. */
INLINE void prefetch(const void *base, size_t offset) { __builtin_prefetch((const void *)((uintptr_t)base + offset)); }

/* sums (tile, blocks · BLOCK_ROWS) = each query's digits times each row's. */
INLINE void multiply_tile(const uint8_t *first, const int blocks, size_t lines, const int bits, Query *const *queries,
                          const int tile, Vector sums[TILE][TILE_BLOCKS * PARTS]) {
    /* A small tile has too few sums to hide the latency of `multiply_add`, so each is split by field. */
    const int fields = 8 / bits, parts = blocks * PARTS, splits = tile * parts * fields <= 8 ? fields : tile * parts <= 4 ? 2 : 1;
    const size_t span = partial_capacity(bits) / (size_t)(fields / splits);
    const int8_t *digits[TILE];
    UNROLLED for (int q = 0; q < tile; q++) {
        digits[q] = queries[q]->digits;
        UNROLLED for (int part = 0; part < parts; part++) sums[q][part] = (Vector){0};
    }
    size_t line = 0;
    do {
        Partial partial[TILE][TILE_BLOCKS * PARTS][4];
        UNROLLED for (int q = 0; q < tile; q++)
            UNROLLED for (int i = 0; i < parts * splits; i++) partial[q][i / splits][i % splits] = (Partial){0};
        for (const size_t end = !PARTIAL_16 || lines - line < span ? lines : line + span; line < end; line++) {
            Vector bytes[TILE_BLOCKS * PARTS];
            UNROLLED for (int part = 0; part < parts; part++) {
                const uint8_t *address = first + ((size_t)(part / PARTS) * lines + line) * LINE_BYTES;
                if (part % PARTS == 0) prefetch(address, SCAN_AHEAD);
                bytes[part] = load(address + part % PARTS * VECTOR_BYTES);
            }
            UNROLLED for (int field = 0; field < fields; field++)
                UNROLLED for (int q = 0; q < tile; q++) {
                    int32_t four;
                    memcpy(&four, digits[q] + 4 * (line * (size_t)fields + (size_t)field), sizeof four);
                    UNROLLED for (int part = 0; part < parts; part++) {
                        Partial *sum = &partial[q][part][field % splits];
                        *sum = multiply_add(*sum, field_of(bytes[part], bits, field), (Vector){0} + four);
                    }
                }
        }
        UNROLLED for (int q = 0; q < tile; q++)
            UNROLLED for (int i = 0; i < parts * splits; i++) sums[q][i / splits] += widen(partial[q][i / splits][i % splits]);
    } while (PARTIAL_16 && line < lines);
}

/* v̂·ŵ in steps of the plane. The digits' offset is taken off in integers, where nothing cancels. */
INLINE float centred_product(const Query *query, int32_t sum, int bits) {
    return query->half_step * (float)(2 * sum - ((1 << bits) - 1) * query->digit_sum);
}

INLINE void collect_with(const Planes *planes, const Query *query, const Metric metric, size_t block, unsigned allowed,
                         const int32_t *sums, Candidates *found) {
    const size_t first = block * BLOCK_ROWS;
    const Scales *scales = planes->scales + first;
    const float *mean_gaps = planes->mean_gaps + first, *lengths = planes->lengths + first;
    float gaps[BLOCK_ROWS], best_keys[BLOCK_ROWS];
    _Pragma("GCC unroll 1") for (int r = 0; r < BLOCK_ROWS; r++) { /* unrolled first, it would not be vectorized */
        const float product = step_of(scales[r]) * (centred_product(query, sums[r], planes->first_bits) + query->rounding);
        gaps[r] = query->gap_base + query->gap_slope * mean_gaps[r] - product;
        best_keys[r] = key_of(query, metric, gaps[r] - query->error_weight * error_of(scales[r]), lengths[r]);
    }
    Candidate *next = found->items + found->count;
    for (unsigned kept = at_least(best_keys, query->threshold) & allowed; kept; kept &= kept - 1) {
        const int r = __builtin_ctz(kept);
        *next++ = (Candidate){(uint32_t)first + (uint32_t)r, best_keys[r], {{gaps[r], key_of(query, metric, gaps[r], lengths[r])}}};
    }
    found->count = (size_t)(next - found->items);
}

INLINE void collect(const Planes *planes, const Query *query, size_t block, const void *sums, Candidates *found) {
    const size_t left = planes->rows - block * BLOCK_ROWS;
    const unsigned allowed = (query->allowed ? query->allowed[block] : 0xffff) & (left < BLOCK_ROWS ? (1u << left) - 1 : 0xffff);
    int32_t lanes[BLOCK_ROWS];
    memcpy(lanes, sums, sizeof lanes);
    if (query->metric == DOT) collect_with(planes, query, DOT, block, allowed, lanes, found);
    else if (query->metric == COSINE) collect_with(planes, query, COSINE, block, allowed, lanes, found);
    else collect_with(planes, query, L2, block, allowed, lanes, found);
}

INLINE void scan_tile(const Planes *planes, const int bits, size_t block, const int blocks, Query *const *queries,
                      const int tile, Candidates *found) {
    bool wanted = false;
    UNROLLED for (int q = 0; q < tile; q++)
        wanted |= !queries[q]->allowed || queries[q]->allowed[block] || queries[q]->allowed[block + (size_t)blocks - 1];
    if (!wanted) return;
    for (size_t b = block; b < block + (size_t)blocks; b++) {
        const size_t upcoming = (b + SCAN_AHEAD_BLOCKS) * BLOCK_ROWS * sizeof(float);
        prefetch(planes->scales, upcoming), prefetch(planes->mean_gaps, upcoming), prefetch(planes->lengths, upcoming);
    }
    const size_t lines = row_bytes(planes->columns, bits) / 4;
    Vector sums[TILE][TILE_BLOCKS * PARTS];
    multiply_tile(planes->first + block * lines * LINE_BYTES, blocks, lines, bits, queries, tile, sums);
    _Pragma("GCC unroll 1") for (int q = 0; q < tile; q++)
        for (int b = 0; b < blocks; b++) collect(planes, queries[q], block + (size_t)b, sums[q] + b * PARTS, found + q);
}

INLINE void scan_with(const Planes *planes, const int bits, Query *const *queries, size_t count, size_t first, size_t end,
                      Candidates *found) {
    for (size_t start = first; start < end; start += TILE_BLOCKS) {
        const size_t stop = start + TILE_BLOCKS < end ? start + TILE_BLOCKS : end;
        size_t tiled = 0;
        for (; tiled + TILE <= count && stop - start == TILE_BLOCKS; tiled += TILE)
            scan_tile(planes, bits, start, TILE_BLOCKS, queries + tiled, TILE, found + tiled);
        for (size_t block = start; block < stop; block++) {
            size_t q = tiled;
            for (; q + 2 <= count; q += 2) scan_tile(planes, bits, block, 1, queries + q, 2, found + q);
            if (q < count) scan_tile(planes, bits, block, 1, queries + q, 1, found + q);
        }
    }
}

static void scan(const Planes *planes, Query *const *queries, size_t count, size_t first, size_t end, Candidates *found) {
    if (planes->first_bits == 2) scan_with(planes, 2, queries, count, first, end, found);
    else scan_with(planes, 4, queries, count, first, end, found);
}

/* The last vector may reach into the next row, where the query's digits are zero. */
INLINE int32_t multiply_row(const uint8_t *row, size_t bytes, const int bits, const int8_t *digits) {
    const size_t field_stride = divide_up(bytes, LINE_BYTES) * LINE_BYTES;
    Vector sums = {0};
    for (size_t at = 0; at < bytes; at += VECTOR_BYTES) {
        Partial partial = {0};
        UNROLLED for (int field = 0; field < 8 / bits; field++)
            partial = multiply_add(partial, field_of(load(row + at), bits, field), load(digits + (size_t)field * field_stride + at));
        sums += widen(partial);
    }
    int32_t sum = 0;
    _Pragma("GCC unroll 1") for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
    return sum;
}

INLINE void refine_with(const Planes *planes, const int bits, const Query *query, Candidates candidates) {
    const size_t stride = second_stride(planes), bytes = stride - sizeof(RowTail);
    for (size_t i = 0, fetched = 0; i < candidates.count; i++) {
        for (; fetched < candidates.count && fetched <= i + REFINE_AHEAD; fetched++) {
            const uint8_t *upcoming = planes->second + candidates.items[fetched].row * stride;
            for (size_t at = 0; at < stride; at += LINE_BYTES) prefetch(upcoming, at);
            prefetch(upcoming, stride - 1);
        }
        Candidate *candidate = candidates.items + i;
        const uint8_t *row = planes->second + candidate->row * stride;
        RowTail tail;
        memcpy(&tail, row + bytes, sizeof tail);
        const int32_t sum = multiply_row(row, bytes, bits, query->second_digits);
        const float gap = candidate->gap - step_of(tail.scales) * centred_product(query, sum, bits);
        const float best_key = key_of(query, query->metric, gap - query->error_weight * error_of(tail.scales), tail.length);
        candidate->best_key = best_key < candidate->best_key ? best_key : candidate->best_key;
        candidate->likely_key = key_of(query, query->metric, gap, tail.length);
    }
}

static void refine(const Planes *planes, const Query *query, Candidates candidates) {
    if (second_bits(planes) == 2) refine_with(planes, 2, query, candidates);
    else refine_with(planes, 4, query, candidates);
}

INLINE double value_at(const char *row, const bool doubles, size_t column) {
    return doubles ? ((const double *)row)[column] : ((const float *)row)[column];
}

INLINE Doubles values_at(const void *row, const bool doubles, size_t column) {
    Doubles values;
    UNROLLED for (int lane = 0; lane < DOUBLE_LANES; lane++) values[lane] = value_at(row, doubles, column + (size_t)lane);
    return values;
}

/* Adds the upper half of the lanes to the lower, until one is left. */
INLINE double sum_of_lanes(Doubles sums[SCORE_PARTS]) {
    UNROLLED for (int half = SCORE_PARTS / 2; half; half /= 2)
        UNROLLED for (int part = 0; part < half; part++) sums[part] += sums[part + half];
    Doubles last = sums[0];
    UNROLLED for (int half = DOUBLE_LANES / 2; half; half /= 2)
        UNROLLED for (int lane = 0; lane < half; lane++) last[lane] += last[lane + half];
    return last[0];
}

#define TERM(metric, x, q) ((metric) == L2 ? ((x) - (q)) * ((x) - (q)) : (x) * (q))

INLINE double score_with(const Metric metric, const bool doubles, const Query *query, size_t columns, const char *row,
                         const char *upcoming) {
    Doubles sums[SCORE_PARTS] = {0}, squares[SCORE_PARTS] = {0};
    size_t column = 0;
    for (; column + SCORE_LANES <= columns; column += SCORE_LANES) {
        prefetch(upcoming, column * (doubles ? 8 : 4));
        UNROLLED for (size_t part = 0; part < SCORE_PARTS; part++) {
            const size_t at = column + part * DOUBLE_LANES;
            const Doubles x = values_at(row, doubles, at), q = values_at(query->values, true, at);
            sums[part] += TERM(metric, x, q);
            squares[part] += x * x;
        }
    }
    double sum = sum_of_lanes(sums), square = sum_of_lanes(squares);
    for (; column < columns; column++) {
        const double x = value_at(row, doubles, column);
        sum += TERM(metric, x, query->values[column]);
        square += x * x;
    }
    if (metric == COSINE) return square > 0 ? sum / (sqrt(square) * query->length) : 0;
    return metric == L2 ? -sqrt(sum) : sum;
}

INLINE double score_as(const bool doubles, const Query *query, size_t columns, const char *row, const char *upcoming) {
    if (query->metric == DOT) return score_with(DOT, doubles, query, columns, row, upcoming);
    if (query->metric == COSINE) return score_with(COSINE, doubles, query, columns, row, upcoming);
    return score_with(L2, doubles, query, columns, row, upcoming);
}

static double score(const Planes *planes, const Query *query, const char *row, const char *upcoming) {
    if (planes->value_bytes == 8) return score_as(true, query, planes->columns, row, upcoming);
    return score_as(false, query, planes->columns, row, upcoming);
}

/* The sums of `score_with`, for two rows and `tile` queries. One part of the lanes at a time fits in the registers. */
INLINE void sum_tile(const Metric metric, const bool doubles, Query *const *queries, const int tile, size_t columns,
                     const char *const rows[2], double *sums) {
    const size_t value_bytes = doubles ? 8 : 4, whole = columns - columns % SCORE_LANES;
    Doubles lanes[TILE][2][SCORE_PARTS];
    const double *values[TILE];
    UNROLLED for (int q = 0; q < tile; q++) values[q] = queries[q]->values;
    _Pragma("GCC unroll 1") for (size_t part = 0; part < SCORE_PARTS; part++) {
        Doubles running[TILE][2];
        UNROLLED for (int q = 0; q < tile; q++) running[q][0] = running[q][1] = (Doubles){0};
        for (size_t at = part * DOUBLE_LANES; at < whole; at += SCORE_LANES) {
            prefetch(rows[part % 2], (2 * columns + at) * value_bytes);
            const Doubles first = values_at(rows[0], doubles, at), second = values_at(rows[1], doubles, at);
            UNROLLED for (int q = 0; q < tile; q++) {
                const Doubles query = *(const volatile Doubles *)(values[q] + at); /* or each row loads it again */
                running[q][0] += TERM(metric, first, query);
                running[q][1] += TERM(metric, second, query);
            }
        }
        UNROLLED for (int q = 0; q < tile; q++) lanes[q][0][part] = running[q][0], lanes[q][1][part] = running[q][1];
    }
    for (int q = 0; q < tile; q++)
        for (int r = 0; r < 2; r++) {
            double sum = sum_of_lanes(lanes[q][r]);
            for (size_t at = whole; at < columns; at++) sum += TERM(metric, value_at(rows[r], doubles, at), values[q][at]);
            sums[q * FLAT_ROWS + r] = sum;
        }
}

INLINE void sum_rows(const Metric metric, const bool doubles, Query *const *queries, const int tile, size_t columns,
                     const char *rows, size_t row_count, double *sums) {
    const size_t bytes = columns * (doubles ? 8 : 4);
    for (size_t r = 0; r < row_count; r += 2) {
        const char *const pair[2] = {rows + r * bytes, rows + (r + 1 < row_count ? r + 1 : r) * bytes};
        sum_tile(metric, doubles, queries, tile, columns, pair, sums + r);
    }
}

INLINE void sum_queries(const Metric metric, const bool doubles, Query *const *queries, size_t count, size_t columns,
                        const char *rows, size_t row_count, double *sums) {
    size_t q = 0;
    for (; q + TILE <= count; q += TILE) sum_rows(metric, doubles, queries + q, TILE, columns, rows, row_count, sums + q * FLAT_ROWS);
    for (; q < count; q += 2) sum_rows(metric, doubles, queries + q, 2, columns, rows, row_count, sums + q * FLAT_ROWS);
}

INLINE double row_length(const bool doubles, size_t columns, const char *row) {
    Doubles squares[SCORE_PARTS] = {0};
    size_t column = 0;
    for (; column + SCORE_LANES <= columns; column += SCORE_LANES)
        UNROLLED for (size_t part = 0; part < SCORE_PARTS; part++) {
            const Doubles x = values_at(row, doubles, column + part * DOUBLE_LANES);
            squares[part] += x * x;
        }
    double square = sum_of_lanes(squares);
    for (; column < columns; column++) square += value_at(row, doubles, column) * value_at(row, doubles, column);
    return sqrt(square);
}

/* `count` is even. */
INLINE void score_rows_as(const bool doubles, Query *const *queries, size_t count, size_t columns, const char *rows,
                          size_t row_count, double *scores) {
    const Metric metric = queries[0]->metric;
    if (metric == L2) sum_queries(L2, doubles, queries, count, columns, rows, row_count, scores);
    else sum_queries(DOT, doubles, queries, count, columns, rows, row_count, scores);
    double lengths[FLAT_ROWS];
    for (size_t r = 0; metric == COSINE && r < row_count; r++)
        lengths[r] = row_length(doubles, columns, rows + r * columns * (doubles ? 8 : 4));
    for (size_t q = 0; metric != DOT && q < count; q++) {
        double *own = scores + q * FLAT_ROWS;
        const double length = queries[q]->length;
        if (metric == L2) for (size_t r = 0; r < row_count; r++) own[r] = -sqrt(own[r]);
        else for (size_t r = 0; r < row_count; r++) own[r] = lengths[r] > 0 ? own[r] / (lengths[r] * length) : 0;
    }
}

static void score_rows(const Planes *planes, Query *const *queries, size_t count, const char *rows, size_t row_count,
                       double *scores) {
    const size_t paired = count - count % 2, bytes = planes->columns * planes->value_bytes;
    if (paired && planes->value_bytes == 8) score_rows_as(true, queries, paired, planes->columns, rows, row_count, scores);
    else if (paired) score_rows_as(false, queries, paired, planes->columns, rows, row_count, scores);
    for (size_t r = 0; paired < count && r < row_count; r++) {
        const size_t upcoming = r + SCORE_AHEAD < row_count ? r + SCORE_AHEAD : r;
        scores[paired * FLAT_ROWS + r] = score(planes, queries[paired], rows + r * bytes, rows + upcoming * bytes);
    }
}

#define SEARCH_KERNELS {scan, refine, score, score_rows}
