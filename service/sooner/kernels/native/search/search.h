/* Exact top-k search: scan a first plane, refine the candidates with a second, and score the rest from the stored rows.
 *
 * A row x is its length times a unit vector u. With m the mean direction of the rows, u = (1 − h)·m + w, where w is
 * orthogonal to m. The planes hold w, rotated so that its entries are alike. A query's direction is (1 − g)·m + v in
 * the same way. Every metric follows from the two lengths and from
 *
 *     gap = 1 − cosine = h + g − h·g − v·w
 *
 * whose terms are all small when the rows share a large offset, so float32 keeps their precision. With ŵ from the
 * planes and v̂ rounded to bytes, Cauchy-Schwarz gives
 *
 *     v·w ≤ v̂·ŵ + (|v| + |v − v̂|)·|w − ŵ| + |v − v̂|·|w|
 *
 * and so a lower bound on the gap. A row is ruled out when the best score that this allows is below the k-th best
 * score found so far. Those scores are exact: each step scores its most promising candidates from the stored rows.
 *
 * Where too few rows can be ruled out, a flat scan scores them all instead, with the same bits.
 */
#pragma once

#include <math.h>
#include <string.h>

#include "cpu.h"
#include "hits.h"

#define BLOCK_ROWS 16
#define CHUNK_ROWS 4096 /* one thread's task, and one list of candidates */
#define TOTAL_BITS 6    /* of both planes */
#define MAX_SCAN_QUERIES 64
#define SCORE_AHEAD 4 /* rows */
#define FLAT_ROWS 64 /* stay in the cache while the queries of a flat scan pass over them */

typedef enum { DOT, COSINE, L2 } Metric;

/* Two bfloat16, both rounded up. The high half is the plane's step; the low half is |w − ŵ| after this plane. */
typedef uint32_t Scales;

/* What follows a row's digits in the second plane. */
typedef struct {
    Scales scales;
    float length;
} RowTail;

/* A digit d of b bits stands for (d − (2^b − 1) / 2) · step. A byte holds 8 / b digits, its fields. */
typedef struct {
    size_t rows, columns;
    int first_bits;     /* 2 or 4 */
    const double *mean; /* (columns,) m */
    /* (blocks, lines, BLOCK_ROWS, 4). Field f of a row's byte i in line j is column 4·(j·fields + f) + i. */
    uint8_t *first;
    Scales *scales;   /* (blocks · BLOCK_ROWS,) of the first plane */
    float *mean_gaps; /* (blocks · BLOCK_ROWS,) h */
    float *lengths;   /* (blocks · BLOCK_ROWS,) divided by `longest` */
    /* (rows, row_bytes + sizeof(RowTail)), then LINE_BYTES of padding. Field f of byte i is column f·row_bytes + i. */
    uint8_t *second;
    double longest;
    const char *values; /* (rows, columns) the stored rows, mapped */
    size_t value_bytes; /* 4 or 8 */
    int file;           /* has the same rows at `file_offset`; −1 if there is none */
    size_t file_offset;
} Planes;

static inline size_t divide_up(size_t a, size_t b) { return (a + b - 1) / b; }
static inline int second_bits(const Planes *planes) { return TOTAL_BITS - planes->first_bits; }
/* A row's bytes of digits, in whole 32-bit words. */
static inline size_t row_bytes(size_t columns, int bits) { return divide_up(columns * (size_t)bits, 32) * 4; }
static inline size_t second_stride(const Planes *planes) {
    return row_bytes(planes->columns, second_bits(planes)) + sizeof(RowTail);
}

/* A key is a float32 that rises as the score gets better; see `key_of`. */
typedef struct {
    uint32_t row;
    float best_key; /* the proven bound */
    union {
        struct {
            float gap; /* the lower bound, but for the term with |w − ŵ| */
            float likely_key;
        };
        double score; /* after the last step */
    };
} Candidate;

typedef struct {
    Candidate *items;
    size_t count;
} Candidates;

typedef struct {
    Metric metric;
    const double *values;    /* (columns,); `encode_query` makes it an aligned copy */
    const uint16_t *allowed; /* (blocks,) a bit for each row; NULL allows all */
    BestHits best;

    /* From `encode_query`. gap ≥ gap_base + gap_slope·h − step·(half_step·sum + rounding) − error_weight·|w − ŵ| */
    int8_t *digits;        /* v̂ in column order, padded with zeros */
    int8_t *second_digits; /* (fields, row_bytes padded with zeros to whole lines) */
    int32_t digit_sum;
    float gap_base, gap_slope, half_step, rounding, error_weight;
    double length, unit;           /* a distance is measured in `unit`s, to stay within float32 */
    float unit_length, row_factor; /* the query's length in units, and what turns a row's into units */

    int steps_done;
    size_t chunks_tried; /* in the scan's order: the likeliest candidates of these have been scored */
    Candidates *chunks; /* by chunk: the rows that are neither ruled out nor scored */
    float threshold;    /* a row with a lower key is ruled out */
    size_t open;        /* candidates in all chunks */
    double ceiling;     /* none of them has a higher score */
} Query;

static inline float float_from_bits(uint32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static inline float step_of(Scales scales) { return float_from_bits(scales & 0xffff0000); }
static inline float error_of(Scales scales) { return float_from_bits(scales << 16); }
static inline float positive_part(float value) { return value > 0 ? value : 0; }

/* At least the key of any row of this length whose gap is `gap` or more. The constants cover float32 rounding. */
static inline float key_of(const Query *query, Metric metric, float gap, float length) {
    const float underflow = 1e-29f;
    if (metric == COSINE) return -gap;
    if (metric == DOT) return length * (1.000001f - gap) + underflow;
    const float a = length * query->row_factor, b = query->unit_length;
    const float radial = positive_part(fabsf(a - b) - 4e-7f * (a + b));
    return underflow - 0.999998f * (radial * radial + 2 * a * b * positive_part(gap));
}

typedef struct {
    /* Appends each query's candidates among the blocks [first, end) to its list in `found`, which has room for all. */
    void (*scan)(const Planes *planes, Query *const *queries, size_t count, size_t first, size_t end, Candidates *found);
    /* Adds the second plane to each candidate's gap and keys. */
    void (*refine)(const Planes *planes, const Query *query, Candidates candidates);
    /* The score in float64. Every instruction set gives the same bits. `upcoming` is a row to prefetch. */
    double (*score)(const Planes *planes, const Query *query, const char *row, const char *upcoming);
    /* The same scores, (count, FLAT_ROWS), of up to FLAT_ROWS consecutive rows. The queries share their metric. */
    void (*score_rows)(const Planes *planes, Query *const *queries, size_t count, const char *rows, size_t row_count,
                       double *scores);
} SearchKernels;

DECLARE_KERNELS(SearchKernels, search);

/* Fills in the planes of `count` rows from `first`, except for their lengths, which go to `lengths`: NaN for a row
 * that is not finite. The planes must start as zeros. False if memory ran out. */
bool encode_rows(const Planes *planes, size_t first, size_t count, const double *values, double *lengths, size_t threads);
/* False if memory ran out. `digits` is one allocation, which the caller frees. */
bool encode_query(const Planes *planes, Query *query);

/* Takes up to MAX_SCAN_QUERIES queries to the end of step 1, 2 or 3. Returns 0, or an errno value after which the
 * queries start over. */
int advance_queries(InstructionSet set, const Planes *planes, Query *const *queries, size_t count, int step, size_t threads);
void free_candidates(const Planes *planes, Query *query);
/* Writes the hits best first, as `best.count` rows and scores. */
void sorted_hits(Query *query, int64_t *rows, double *scores);
