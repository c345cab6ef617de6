/* The three steps of a search, for any number of queries at once. */
#define _GNU_SOURCE
#include "search.h"

#include <errno.h>
#include <fcntl.h>
#include <float.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

#include "pool.h"
#include "scratch.h"

/* The scan stops to raise its thresholds each time that it has covered this many times more rows. */
#define ROUND_GROWTH 2
/* With less to read than this, a step is done before a sleeping helper wakes up. */
#define PARALLEL_MIN_BYTES (1 << 20)
/* Reading rows from the file keeps them out of the process's memory. From one row in this many, the mapping is used. */
#define MAPPED_MIN_SHARE 256
/* If the second plane rules out none of the first so many of a long list, it is not read for the others. */
#define TRIAL_CANDIDATES 128
#define SCORE_AHEAD 4 /* candidates */

/* Queries that take one step together. */
typedef struct {
    const SearchKernels *kernels;
    const Planes *planes;
    Query *queries[MAX_SCAN_QUERIES];
    size_t count;
    size_t first, end, stride; /* the current round has the chunks i · stride for i in [first, end), modulo their number */
    atomic_int error;
} Batch;

static size_t chunk_count(const Planes *planes) { return divide_up(planes->rows, CHUNK_ROWS); }

static size_t chunk_at(const Batch *batch, size_t i) { return i * batch->stride % chunk_count(batch->planes); }

/* Visits every chunk, and spreads the first ones over the matrix: the rows' order must not keep the threshold low. */
static size_t spreading_stride(size_t chunks) {
    for (size_t stride = (size_t)(0.618 * (double)chunks) + 1;; stride++) {
        size_t a = stride, b = chunks;
        for (size_t rest; b; a = b, b = rest) rest = a % b;
        if (a == 1) return stride;
    }
}

static inline bool is_better(Hit a, Hit b) { return a.score > b.score || (a.score == b.score && a.row < b.row); }

static void insert(Heap *heap, Hit hit) {
    Hit *items = heap->items;
    size_t at = 0;
    if (heap->count < heap->capacity)
        for (at = heap->count++; at && is_better(items[(at - 1) / 2], hit); at = (at - 1) / 2) items[at] = items[(at - 1) / 2];
    else
        for (size_t child; (child = 2 * at + 1) < heap->count; at = child) {
            child += child + 1 < heap->count && is_better(items[child], items[child + 1]);
            if (!is_better(hit, items[child])) break;
            items[at] = items[child];
        }
    items[at] = hit;
}

static inline void offer(Heap *heap, Hit hit) {
    if (heap->count < heap->capacity || is_better(hit, heap->items[0])) insert(heap, hit);
}

/* A score as a key, and back, without rounding. `key_of` bounds this from above. */
static double key_of_score(const Planes *planes, const Query *query, double score) {
    if (query->metric == COSINE) return score - 1;
    if (query->metric == L2) return -(score / query->unit) * (score / query->unit);
    return query->length > 0 ? score / (query->length * planes->longest) : -INFINITY;
}

static double score_of_key(const Planes *planes, const Query *query, double key) {
    if (query->metric == COSINE) return fmin(key + 1, 1 + 1e-9);
    return query->metric == L2 ? -sqrt(fmax(-key, 0)) * query->unit : key * query->length * planes->longest;
}

/* Unless told to wait, this gives NaN for a row that is not in the page cache, and starts to read it from the disk.
 * The caller asks again after the other rows, so that their reads overlap. */
static double read_and_score(Batch *batch, const Query *query, size_t row, char *buffer, bool wait) {
    const Planes *planes = batch->planes;
    const size_t bytes = planes->columns * planes->value_bytes;
    const char *mapped = planes->values + row * bytes;
    if (planes->file < 0) return batch->kernels->score(planes, query, mapped, mapped);
    const off_t offset = (off_t)(planes->file_offset + row * bytes);
    if (wait) {
        const ssize_t read = pread(planes->file, buffer, bytes, offset);
        if (read != (ssize_t)bytes) batch->error = read < 0 ? errno : EIO;
        return batch->kernels->score(planes, query, buffer, buffer);
    }
#ifdef RWF_NOWAIT
    if (preadv2(planes->file, &(struct iovec){buffer, bytes}, 1, offset, RWF_NOWAIT) == (ssize_t)bytes)
        return batch->kernels->score(planes, query, buffer, buffer);
    posix_fadvise(planes->file, offset, (off_t)bytes, POSIX_FADV_WILLNEED);
#endif
    return NAN;
}

static void *scratch_for(Batch *batch, size_t bytes) {
    void *scratch = thread_scratch(bytes);
    if (!scratch) batch->error = ENOMEM;
    return scratch;
}

static inline void offer_scored(Batch *batch, Query *query, Hit hit, char *buffer) {
    if (isnan(hit.score)) hit.score = read_and_score(batch, query, hit.row, buffer, true);
    offer(&query->best, hit);
}

/* Scores the k most promising candidates of the round, which raises the threshold. */
static void score_likeliest(void *context, size_t index) {
    Batch *batch = context;
    Query *query = batch->queries[index];
    const size_t k = query->best.capacity;
    Heap likeliest = {scratch_for(batch, k * sizeof(Hit) + batch->planes->columns * sizeof(double)), 0, k};
    if (!likeliest.items) return;
    float least = -INFINITY; /* until they are scored, the hits' rows are places in the lists */
    for (size_t at = batch->first; at < batch->end; at++) {
        const size_t chunk = chunk_at(batch, at);
        const Candidates list = query->chunks[chunk];
        for (size_t i = 0; i < list.count; i++)
            if (list.items[i].likely_key > least) {
                insert(&likeliest, (Hit){list.items[i].likely_key, chunk * CHUNK_ROWS + i});
                if (likeliest.count == k) least = (float)likeliest.items[0].score;
            }
    }
    char *buffer = (char *)(likeliest.items + k);
    for (Hit *hit = likeliest.items; hit < likeliest.items + likeliest.count; hit++) {
        Candidate *candidate = query->chunks[hit->row / CHUNK_ROWS].items + hit->row % CHUNK_ROWS;
        *hit = (Hit){read_and_score(batch, query, candidate->row, buffer, false), candidate->row};
        candidate->best_key = -INFINITY; /* below any threshold, so that it leaves the list */
    }
    for (Hit *hit = likeliest.items; hit < likeliest.items + likeliest.count; hit++) offer_scored(batch, query, *hit, buffer);
    if (query->best.count == k) {
        const double key = key_of_score(batch->planes, query, query->best.items[0].score);
        query->threshold = fmaxf(nextafterf((float)key, -INFINITY), -FLT_MAX);
    }
}

/* Removes the candidates that the threshold rules out, and bounds the scores of the others. */
static void prune(void *context, size_t index) {
    const Batch *batch = context;
    Query *query = batch->queries[index];
    const float threshold = query->threshold;
    float highest = -INFINITY;
    size_t open = 0;
    for (Candidates *list = query->chunks; list < query->chunks + chunk_count(batch->planes); list++) {
        Candidate *items = list->items;
        size_t kept = 0;
        for (size_t i = 0, count = list->count; i < count; i++) {
            const float key = items[i].best_key;
            items[kept] = items[i];
            kept += key >= threshold;
            highest = key > highest ? key : highest;
        }
        if (kept < list->count / 2) {
            Candidate *smaller = realloc(list->items, (kept + 1) * sizeof(Candidate));
            if (smaller) list->items = smaller;
        }
        open += list->count = kept;
    }
    query->open = open;
    query->ceiling = open ? score_of_key(batch->planes, query, highest) : -INFINITY;
}

/* The pool counts tasks down, and memory is read fastest upward. */
static size_t chunk_of_task(const Batch *batch, size_t task) { return chunk_at(batch, batch->end - 1 - task); }

static void scan_chunk(void *context, size_t task) {
    Batch *batch = context;
    const size_t chunk = chunk_of_task(batch, task), stride = CHUNK_ROWS + 4; /* keeps lists out of each other's cache sets */
    Candidate *scratch = scratch_for(batch, batch->count * stride * sizeof *scratch);
    if (!scratch) return;
    Candidates found[MAX_SCAN_QUERIES];
    for (size_t q = 0; q < batch->count; q++) found[q] = (Candidates){scratch + q * stride, 0};
    const size_t first = chunk * (CHUNK_ROWS / BLOCK_ROWS), end = first + CHUNK_ROWS / BLOCK_ROWS;
    const size_t blocks = divide_up(batch->planes->rows, BLOCK_ROWS);
    batch->kernels->scan(batch->planes, batch->queries, batch->count, first, end < blocks ? end : blocks, found);
    for (size_t q = 0; q < batch->count; q++) {
        if (!found[q].count) continue;
        const size_t bytes = found[q].count * sizeof(Candidate);
        Candidate *items = malloc(bytes);
        if (items) batch->queries[q]->chunks[chunk] = (Candidates){memcpy(items, found[q].items, bytes), found[q].count};
        else batch->error = ENOMEM;
    }
}

static void refine_chunk(void *context, size_t task) {
    const Batch *batch = context;
    for (Query *const *query = batch->queries; query < batch->queries + batch->count; query++) {
        const Candidates list = (*query)->chunks[chunk_of_task(batch, task)];
        const size_t tried = list.count < 8 * TRIAL_CANDIDATES ? 0 : TRIAL_CANDIDATES;
        batch->kernels->refine(batch->planes, *query, (Candidates){list.items, tried});
        size_t ruled_out = 0;
        for (size_t i = 0; i < tried; i++) ruled_out += list.items[i].best_key < (*query)->threshold;
        if (list.count && (ruled_out || !tried))
            batch->kernels->refine(batch->planes, *query, (Candidates){list.items + tried, list.count - tried});
    }
}

static void score_chunk(void *context, size_t task) {
    Batch *batch = context;
    const Planes *planes = batch->planes;
    const size_t bytes = planes->columns * planes->value_bytes;
    char *buffer = scratch_for(batch, bytes);
    for (Query *const *query = batch->queries; buffer && query < batch->queries + batch->count; query++) {
        const Candidates list = (*query)->chunks[chunk_of_task(batch, task)];
        const bool mapped = (*query)->open > planes->rows / MAPPED_MIN_SHARE;
        for (size_t i = 0; i < list.count; i++) {
            const size_t upcoming = list.items[i + SCORE_AHEAD < list.count ? i + SCORE_AHEAD : i].row;
            const char *row = planes->values + list.items[i].row * bytes;
            list.items[i].score = mapped ? batch->kernels->score(planes, *query, row, planes->values + upcoming * bytes)
                                         : read_and_score(batch, *query, list.items[i].row, buffer, false);
        }
    }
}

static void take_scores(void *context, size_t index) {
    Batch *batch = context;
    Query *query = batch->queries[index];
    char *buffer = scratch_for(batch, batch->planes->columns * sizeof(double));
    if (!buffer) return;
    for (const Candidates *list = query->chunks; list < query->chunks + chunk_count(batch->planes); list++)
        for (size_t i = 0; i < list->count; i++) offer_scored(batch, query, (Hit){list->items[i].score, list->items[i].row}, buffer);
    query->open = 0;
    query->ceiling = -INFINITY;
}

static void scan_first_plane(Batch *batch) {
    const size_t chunks = chunk_count(batch->planes);
    for (Query **query = batch->queries; query < batch->queries + batch->count; query++) {
        (*query)->best.count = 0;
        (*query)->threshold = -FLT_MAX;
        if (!((*query)->chunks = calloc(chunks, sizeof(Candidates)))) batch->error = ENOMEM;
    }
    for (batch->end = 0; batch->end < chunks && !batch->error;) {
        batch->first = batch->end;
        const size_t end = batch->first ? batch->first * ROUND_GROWTH : 1;
        batch->end = end < chunks ? end : chunks;
        pool_run(scan_chunk, batch, batch->end - batch->first);
        pool_run(score_likeliest, batch, batch->count);
    }
}

static void take_step(Batch *batch, int step) {
    batch->first = 0, batch->end = chunk_count(batch->planes);
    batch->stride = step == 1 ? spreading_stride(batch->end) : 1;
    if (step == 1) scan_first_plane(batch);
    else pool_run(step == 2 ? refine_chunk : score_chunk, batch, batch->end);
    if (step == 2) pool_run(score_likeliest, batch, batch->count);
    if (!batch->error) pool_run(step == 3 ? take_scores : prune, batch, batch->count);
    for (size_t q = 0; q < batch->count; q++) batch->queries[q]->steps_done = batch->queries[q]->open ? step : 3;
}

static size_t bytes_to_read(const Planes *planes, const Query *query) {
    if (!query->steps_done) return planes->rows * row_bytes(planes->columns, planes->first_bits);
    return query->open * (query->steps_done == 1 ? second_stride(planes) : planes->columns * planes->value_bytes);
}

int advance_queries(InstructionSet set, const Planes *planes, Query *const *queries, size_t count, int last_step,
                    size_t threads) {
    Batch *batch = &(Batch){.kernels = KERNELS_FOR(search, set), .planes = planes};
    size_t bytes = 0;
    for (size_t q = 0; q < count; q++) bytes += bytes_to_read(planes, queries[q]);
    pool_acquire(bytes < PARALLEL_MIN_BYTES ? 1 : threads);
    for (int step = 1; step <= last_step && !batch->error; step++) {
        batch->count = 0;
        for (size_t q = 0; q < count; q++)
            if (queries[q]->steps_done == step - 1) batch->queries[batch->count++] = queries[q];
        if (batch->count) take_step(batch, step);
    }
    pool_release();
    for (size_t q = 0; q < count; q++) {
        if (batch->error) queries[q]->steps_done = 0;
        if (batch->error || !queries[q]->open) free_candidates(planes, queries[q]);
    }
    return batch->error;
}

void free_candidates(const Planes *planes, Query *query) {
    for (size_t chunk = 0; query->chunks && chunk < chunk_count(planes); chunk++) free(query->chunks[chunk].items);
    free(query->chunks);
    query->chunks = NULL;
}

static int best_first(const void *a, const void *b) {
    return is_better(*(const Hit *)b, *(const Hit *)a) - is_better(*(const Hit *)a, *(const Hit *)b);
}

bool sorted_hits(const Query *query, int64_t *rows, double *scores) {
    const size_t count = query->best.count;
    Hit *hits = thread_scratch(count * sizeof *hits);
    if (!hits) return false;
    qsort(memcpy(hits, query->best.items, count * sizeof *hits), count, sizeof *hits, best_first);
    for (size_t i = 0; i < count; i++) rows[i] = (int64_t)hits[i].row, scores[i] = hits[i].score;
    return true;
}
