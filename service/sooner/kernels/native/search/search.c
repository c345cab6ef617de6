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
/* The scan scores a query's k likeliest candidates once it has this many times k to choose from. */
#define CHOICE_PER_HIT 32
/* Finding each of the k best rows takes about as long as scoring this many. */
#define ROWS_PER_HIT 16
/* After this part of the first plane, a search that wants only its last step may turn to a flat scan. */
#define TRIAL_PART 8
/* From this many queries on, a flat scan is bound by arithmetic rather than by memory, and much cheaper for each. */
#define SHARED_SCAN_QUERIES 4
/* A flat scan takes as long as finding and scoring one row in this many by the planes. */
#define FLAT_SHARE_ALONE 2
#define FLAT_SHARE_SHARED 10
#define FLOOR_SAMPLE_PAIRS 512 /* of rows */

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

/* `row_count` rows are to be scored, of which `upcoming` comes soon. May give NaN, as `read_and_score`. */
static inline double score_row(Batch *batch, const Query *query, size_t row, size_t upcoming, size_t row_count, char *buffer) {
    const Planes *planes = batch->planes;
    const size_t bytes = planes->columns * planes->value_bytes;
    if (row_count <= planes->rows / MAPPED_MIN_SHARE) return read_and_score(batch, query, row, buffer, false);
    return batch->kernels->score(planes, query, planes->values + row * bytes, planes->values + upcoming * bytes);
}

static inline void offer_scored(Batch *batch, Query *query, Hit hit, char *buffer) {
    if (isnan(hit.score)) hit.score = read_and_score(batch, query, hit.row, buffer, true);
    offer(&query->best, hit);
}

/* Until they are scored, the rows of these hits are places in the lists. */
static void choose_likeliest(const Batch *batch, const Query *query, BestHits *likeliest) {
    for (size_t at = query->chunks_tried; at < batch->end; at++) {
        const size_t chunk = chunk_at(batch, at);
        const Candidates list = query->chunks[chunk];
        for (size_t i = 0; i < list.count; i++)
            offer(likeliest, (Hit){list.items[i].likely_key, chunk * CHUNK_ROWS + i});
    }
    keep_best(likeliest);
}

/* Scores the k most promising of the candidates that have not been tried, which raises the threshold. */
static void score_likeliest(void *context, size_t index) {
    Batch *batch = context;
    Query *query = batch->queries[index];
    const size_t k = query->best.k;
    size_t choice = 0;
    for (size_t at = query->chunks_tried; at < batch->end; at++) choice += query->chunks[chunk_at(batch, at)].count;
    if (choice < CHOICE_PER_HIT * k && batch->end < chunk_count(batch->planes)) return;

    Hit *hits = scratch_for(batch, hits_bytes(k) + batch->planes->columns * sizeof(double));
    if (!hits) return;
    char *buffer = (char *)hits + hits_bytes(k);
    const bool has_threshold = query->best.count == k;
    BestHits likeliest = {hits, 0, k, has_threshold ? (Hit){query->threshold, 0} : NO_HIT};
    choose_likeliest(batch, query, &likeliest);
    query->chunks_tried = batch->end;
    const size_t count = likeliest.count;
    for (Hit *hit = hits; hit < hits + count; hit++) {
        Candidate *candidate = query->chunks[hit->row / CHUNK_ROWS].items + hit->row % CHUNK_ROWS;
        hit->row = candidate->row;
        candidate->best_key = -INFINITY; /* below any threshold, so that it leaves the list */
    }
    for (size_t i = 0; i < count; i++)
        hits[i].score = score_row(batch, query, hits[i].row, hits[i + SCORE_AHEAD < count ? i + SCORE_AHEAD : i].row, k, buffer);
    for (size_t i = 0; i < count; i++) offer_scored(batch, query, hits[i], buffer);
    keep_best(&query->best);
    if (query->best.count == k) {
        const double key = key_of_score(batch->planes, query, query->best.floor.score);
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

/* Empty lists in the thread's scratch, each with room for a whole chunk. False if memory ran out. */
static bool start_lists(Batch *batch, Candidates *found) {
    const size_t stride = CHUNK_ROWS + 4; /* keeps lists out of each other's cache sets */
    Candidate *scratch = scratch_for(batch, batch->count * stride * sizeof *scratch);
    for (size_t q = 0; scratch && q < batch->count; q++) found[q] = (Candidates){scratch + q * stride, 0};
    return scratch;
}

static void keep_lists(Batch *batch, size_t chunk, const Candidates *found) {
    for (size_t q = 0; q < batch->count; q++) {
        if (!found[q].count) continue;
        const size_t bytes = found[q].count * sizeof(Candidate);
        Candidate *items = malloc(bytes);
        if (items) batch->queries[q]->chunks[chunk] = (Candidates){memcpy(items, found[q].items, bytes), found[q].count};
        else batch->error = ENOMEM;
    }
}

static void scan_chunk(void *context, size_t task) {
    Batch *batch = context;
    Candidates found[MAX_SCAN_QUERIES];
    if (!start_lists(batch, found)) return;
    const size_t chunk = chunk_of_task(batch, task);
    const size_t first = chunk * (CHUNK_ROWS / BLOCK_ROWS), end = first + CHUNK_ROWS / BLOCK_ROWS;
    const size_t blocks = divide_up(batch->planes->rows, BLOCK_ROWS);
    batch->kernels->scan(batch->planes, batch->queries, batch->count, first, end < blocks ? end : blocks, found);
    keep_lists(batch, chunk, found);
}

static inline bool allows(const Query *query, size_t row) {
    return !query->allowed || query->allowed[row / BLOCK_ROWS] >> row % BLOCK_ROWS & 1;
}

/* Lists the rows that the query allows and that are better than its floor. */
static void collect_scores(const Query *query, size_t first, size_t count, const double *scores, Candidates *found) {
    const Hit floor = query->best.floor;
    uint64_t reaching = 0; /* a bit for each of FLAT_ROWS */
    for (size_t r = count; r--;) reaching = 2 * reaching + (scores[r] >= floor.score);
    for (; reaching; reaching &= reaching - 1) {
        const size_t row = first + (size_t)__builtin_ctzll(reaching);
        const Hit hit = {scores[row - first], row};
        if (allows(query, row) && is_better(hit, floor)) found->items[found->count++] = (Candidate){(uint32_t)row, .score = hit.score};
    }
}

static void score_whole_chunk(void *context, size_t task) {
    Batch *batch = context;
    const Planes *planes = batch->planes;
    Candidates found[MAX_SCAN_QUERIES];
    if (!start_lists(batch, found)) return;
    double scores[MAX_SCAN_QUERIES][FLAT_ROWS];
    const size_t chunk = chunk_of_task(batch, task);
    for (size_t first = chunk * CHUNK_ROWS; first < (chunk + 1) * CHUNK_ROWS && first < planes->rows; first += FLAT_ROWS) {
        const size_t count = planes->rows - first < FLAT_ROWS ? planes->rows - first : FLAT_ROWS;
        const char *rows = planes->values + first * planes->columns * planes->value_bytes;
        batch->kernels->score_rows(planes, batch->queries, batch->count, rows, count, scores[0]);
        for (size_t q = 0; q < batch->count; q++) collect_scores(batch->queries[q], first, count, scores[q], found + q);
    }
    keep_lists(batch, chunk, found);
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
        for (size_t i = 0; i < list.count; i++) {
            const size_t upcoming = list.items[i + SCORE_AHEAD < list.count ? i + SCORE_AHEAD : i].row;
            list.items[i].score = score_row(batch, *query, list.items[i].row, upcoming, (*query)->open, buffer);
        }
    }
}

/* Offers the scored candidates of the round, and frees their lists. */
static void take_scores(void *context, size_t index) {
    Batch *batch = context;
    Query *query = batch->queries[index];
    char *buffer = scratch_for(batch, batch->planes->columns * sizeof(double));
    if (!buffer) return;
    for (size_t at = batch->first; at < batch->end; at++) {
        Candidates *list = query->chunks + chunk_at(batch, at);
        for (size_t i = 0; i < list->count; i++) offer_scored(batch, query, (Hit){list->items[i].score, list->items[i].row}, buffer);
        free(list->items);
        *list = (Candidates){0};
    }
    if (batch->end == chunk_count(batch->planes)) keep_best(&query->best);
    query->open = 0;
    query->ceiling = -INFINITY;
}

static void begin_rounds(Batch *batch) {
    const size_t chunks = chunk_count(batch->planes);
    batch->end = 0;
    batch->stride = spreading_stride(chunks);
    for (Query **query = batch->queries; query < batch->queries + batch->count; query++) {
        free_candidates(batch->planes, *query);
        (*query)->best.count = (*query)->chunks_tried = 0;
        if (!((*query)->chunks = calloc(chunks, sizeof(Candidates)))) batch->error = ENOMEM;
    }
}

static bool next_round(Batch *batch) {
    const size_t chunks = chunk_count(batch->planes), end = batch->end ? batch->end * ROUND_GROWTH : 1;
    batch->first = batch->end;
    batch->end = end < chunks ? end : chunks;
    return batch->first < chunks && batch->count && !batch->error;
}

/* Raises each floor to a score that somewhat more than k rows are likely to reach, by a sample of the rows. */
static void guess_floors(Batch *batch) {
    const Planes *planes = batch->planes;
    const size_t spacing = planes->rows / FLOOR_SAMPLE_PAIRS;
    if (spacing < 8) return;
    BestHits samples[MAX_SCAN_QUERIES];
    for (size_t q = 0; q < batch->count; q++) {
        const BestHits best = batch->queries[q]->best;
        const double expected = 2.0 * (double)best.k / (double)spacing; /* of the k best rows, in the sample */
        const size_t rank = (size_t)(expected + 4 * sqrt(expected)) + 4;
        samples[q] = (BestHits){best.items, 0, rank < best.k ? rank : best.k, NO_HIT};
    }
    double scores[MAX_SCAN_QUERIES][FLAT_ROWS];
    for (size_t first = 0; first + 2 <= planes->rows; first += spacing) {
        const char *rows = planes->values + first * planes->columns * planes->value_bytes;
        batch->kernels->score_rows(planes, batch->queries, batch->count, rows, 2, scores[0]);
        for (size_t q = 0; q < batch->count; q++)
            for (size_t r = 0; r < 2; r++)
                if (allows(batch->queries[q], first + r)) offer(samples + q, (Hit){scores[q][r], first + r});
    }
    for (size_t q = 0; q < batch->count; q++) {
        keep_best(samples + q);
        if (is_better(samples[q].floor, batch->queries[q]->best.floor)) batch->queries[q]->best.floor = samples[q].floor;
    }
}

static void score_all_rows(Batch *batch) {
    for (begin_rounds(batch); next_round(batch);) {
        pool_run(score_whole_chunk, batch, batch->end - batch->first);
        if (!batch->error) pool_run(take_scores, batch, batch->count);
    }
}

/* For queries of one metric. A floor from earlier steps still holds; a guess that proves too high costs a second scan. */
static void scan_flat(Batch *batch) {
    guess_floors(batch);
    for (size_t q = 0; q < batch->count; q++) batch->queries[q]->best.floor.row++; /* lets that hit itself in again */
    score_all_rows(batch);
    size_t short_of_k = 0;
    for (size_t q = 0; q < batch->count; q++) {
        Query *query = batch->queries[q];
        query->steps_done = 3;
        if (query->best.count == query->best.k) continue;
        query->best.floor = NO_HIT;
        batch->queries[short_of_k++] = query;
    }
    batch->count = short_of_k;
    score_all_rows(batch);
}

/* Whether scoring all rows takes less time than finding and scoring this many of them. */
static bool flat_is_faster(const Batch *batch, size_t rows_to_score) {
    return rows_to_score * (batch->count < SHARED_SCAN_QUERIES ? FLAT_SHARE_ALONE : FLAT_SHARE_SHARED) > batch->planes->rows;
}

/* How many rows of the matrix both planes would leave, by a sample of the round's last chunk. */
static size_t estimate_open(const Batch *batch, const Query *query) {
    const size_t chunk = chunk_at(batch, batch->end - 1);
    const Candidates list = query->chunks[chunk];
    if (list.count < TRIAL_CANDIDATES || query->best.count < query->best.k) return 0;
    Candidate sample[TRIAL_CANDIDATES];
    for (size_t i = 0; i < TRIAL_CANDIDATES; i++) sample[i] = list.items[i * list.count / TRIAL_CANDIDATES];
    batch->kernels->refine(batch->planes, query, (Candidates){sample, TRIAL_CANDIDATES});
    size_t left = 0;
    for (size_t i = 0; i < TRIAL_CANDIDATES; i++) left += sample[i].best_key >= query->threshold;
    return left * list.count * chunk_count(batch->planes) / TRIAL_CANDIDATES;
}

/* Takes the queries for which `rows_to_score` is too many out of the batch, and finishes them with a flat scan. */
static void divert_to_flat_scan(Batch *batch, size_t (*rows_to_score)(const Batch *, const Query *)) {
    bool is_flat[MAX_SCAN_QUERIES];
    for (size_t q = 0; q < batch->count; q++) is_flat[q] = flat_is_faster(batch, rows_to_score(batch, batch->queries[q]));
    for (Metric metric = DOT; metric <= L2; metric++) {
        Batch flat = {.kernels = batch->kernels, .planes = batch->planes};
        for (size_t q = 0; q < batch->count; q++)
            if (is_flat[q] && batch->queries[q]->metric == metric) flat.queries[flat.count++] = batch->queries[q];
        if (flat.count) scan_flat(&flat);
        if (flat.error) batch->error = flat.error;
    }
    size_t kept = 0;
    for (size_t q = 0; q < batch->count; q++)
        if (!is_flat[q]) batch->queries[kept++] = batch->queries[q];
    batch->count = kept;
}

static size_t rows_for_k(const Batch *batch, const Query *query) { return (void)batch, ROWS_PER_HIT * query->best.k; }
static size_t open_rows(const Batch *batch, const Query *query) { return (void)batch, query->open; }

static void scan_first_plane(Batch *batch, bool may_divert) {
    for (size_t q = 0; q < batch->count; q++) {
        batch->queries[q]->best.floor = NO_HIT;
        batch->queries[q]->threshold = -FLT_MAX;
    }
    if (may_divert) divert_to_flat_scan(batch, rows_for_k);
    for (begin_rounds(batch); next_round(batch);) {
        pool_run(scan_chunk, batch, batch->end - batch->first);
        pool_run(score_likeliest, batch, batch->count);
        if (may_divert && batch->end * TRIAL_PART >= chunk_count(batch->planes)) divert_to_flat_scan(batch, estimate_open);
    }
}

static void take_step(Batch *batch, int step, int last_step) {
    if (step == 1) scan_first_plane(batch, last_step == 3);
    if (step == 3) divert_to_flat_scan(batch, open_rows);
    if (batch->error || !batch->count) return;
    batch->first = 0, batch->end = chunk_count(batch->planes), batch->stride = 1;
    for (size_t q = 0; q < batch->count; q++) batch->queries[q]->chunks_tried = 0;
    if (step > 1) pool_run(step == 2 ? refine_chunk : score_chunk, batch, batch->end);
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
        if (batch->count) take_step(batch, step, last_step);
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

void sorted_hits(Query *query, int64_t *rows, double *scores) {
    Hit *hits = query->best.items;
    sort_best_first(hits, query->best.count);
    for (size_t i = 0; i < query->best.count; i++) rows[i] = (int64_t)hits[i].row, scores[i] = hits[i].score;
}
