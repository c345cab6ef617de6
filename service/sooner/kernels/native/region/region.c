/* Packs sequences into chunks, and divides each chunk's operations among the threads. */
#include <math.h>
#include <string.h>

#include "chunk.h"
#include "pool.h"
#include "scratch.h"

/* Below this many multiplications, a call ends before a sleeping helper is awake. */
#define PARALLEL_MIN_WORK 4000000
/* With this many rows, a thread's arithmetic hides its reading of all the weights. */
#define OWN_ROWS_MIN 24

static size_t max_size(size_t a, size_t b) { return a > b ? a : b; }

/* Consecutive operations, none of which looks beyond its own row; or one attention. */
typedef struct {
    const Chunk *chunk;
    const Operation *first, *end;
} Step;

static Range share_of(size_t count, size_t share, size_t shares) { return (Range){count * share / shares, count * (share + 1) / shares}; }

static bool reads_activations(const Operation *operation) { return operation->kind != PRODUCT || !operation->product.rounded; }

/* The operations from `first` up to and including the next product. */
static const Operation *past_next_product(const Operation *first, const Operation *end) {
    while (first < end && first++->kind != PRODUCT) {}
    return first;
}

/* One thread takes its share of the rows through the whole step, so it waits for no other and its rows stay in its cache. */
static void run_own_rows(void *context, size_t share) {
    const Step *step = context;
    const Chunk *chunk = step->chunk;
    const size_t rows = rows_of(chunk, step->first->output), tiles = divide_up(rows, TILE_ROWS);
    const size_t parts = divide_up(rows, chunk->threads * CACHED_ROWS);
    for (size_t part = share * parts; part < (share + 1) * parts; part++) {
        const Range own_tiles = share_of(tiles, part, chunk->threads * parts);
        const Range own = {own_tiles.start * TILE_ROWS, own_tiles.end == tiles ? rows : own_tiles.end * TILE_ROWS};
        for (const Operation *first = step->first, *end; first < step->end; first = end) {
            end = past_next_product(first, step->end);
            map_and_round_rows(chunk, first, end, own);
            if (end[-1].kind == PRODUCT) multiply_strips(chunk, end - 1, own, (Range){0, strips_of(end - 1)}, share);
        }
    }
}

static void share_rows(void *context, size_t share) {
    const Step *step = context;
    const size_t rows = rows_of(step->chunk, step->first->output);
    map_and_round_rows(step->chunk, step->first, step->end, share_of(rows, share, step->chunk->threads));
}

static void share_strips(void *context, size_t share) {
    const Step *step = context;
    const Range rows = {0, rows_of(step->chunk, step->first->output)};
    for (const Operation *product = step->first; product < step->end; product++)
        multiply_strips(step->chunk, product, rows, share_of(strips_of(product), share, step->chunk->threads), share);
}

static void share_heads(void *context, size_t share) {
    const Step *step = context;
    const size_t heads = step->first->attention.heads * step->chunk->sequences;
    attend_heads(step->chunk, step->first, share_of(heads, share, step->chunk->threads), share);
}

/* With few rows, reading the weights is much of the time, so the threads divide each product's columns. */
static void run_by_columns(const Step *step) {
    const Chunk *chunk = step->chunk;
    for (const Operation *first = step->first, *end; first < step->end; first = end) {
        end = past_next_product(first, step->end);
        if (reads_activations(first)) pool_run(share_rows, &(Step){chunk, first, end}, chunk->threads);
        const Operation *product = end - 1;
        if (product->kind != PRODUCT) break;
        while (end < step->end && !reads_activations(end)) end++; /* further products of the same input */
        pool_run(share_strips, &(Step){chunk, product, end}, chunk->threads);
    }
}

static void run_steps(Chunk *chunk) {
    const Operation *end = chunk->region->operations + chunk->region->operation_count;
    for (Step step = {chunk, chunk->region->operations, NULL}; step.first < end; step.first = step.end) {
        step.end = step.first + 1;
        if (step.first->kind == ATTENTION) {
            examine_mask(chunk, step.first->attention.mask);
            pool_run(share_heads, &step, chunk->threads);
            continue;
        }
        while (step.end < end && step.end->kind != ATTENTION && step.end->output->pooled == step.first->output->pooled) step.end++;
        if (rows_of(chunk, step.first->output) >= OWN_ROWS_MIN * chunk->threads) pool_run(run_own_rows, &step, chunk->threads);
        else run_by_columns(&step);
    }
}

static void transfer(const Chunk *chunk, const Port *port, bool inward) {
    const Slot *slot = port->slot;
    const size_t width = slot->width, tokens = slot->pooled ? 1 : chunk->pass->tokens;
    for (size_t sequence = 0; sequence < chunk->sequences; sequence++) {
        const Range rows = rows_of_sequence(chunk, slot, sequence);
        float *outside = port->values + (chunk->first + sequence) * tokens * width;
        for (size_t row = rows.start; row < rows.end; row++, outside += width) {
            float *inside = row_of(chunk, slot, row);
            memcpy(inward ? inside : outside, inward ? outside : inside, width * sizeof(float));
        }
        if (!inward) memset(outside, 0, (tokens - (rows.end - rows.start)) * width * sizeof(float));
    }
}

static void store_noise(const Chunk *chunk) {
    for (size_t sequence = 0; sequence < chunk->sequences; sequence++) {
        const Range rows = rows_of_sequence(chunk, chunk->first_product->output, sequence);
        double sum = 0;
        for (size_t row = rows.start; row < rows.end; row++) sum += chunk->squares[row];
        chunk->pass->noise[chunk->first + sequence] = (float)sqrt(sum / (double)(rows.end - rows.start));
    }
}

static void run_chunk(Chunk *chunk) {
    const RegionPass *pass = chunk->pass;
    chunk->examined_mask = -1;
    for (size_t i = 0; i < pass->input_count; i++) transfer(chunk, pass->inputs + i, true);
    run_steps(chunk);
    for (size_t i = 0; i < pass->output_count; i++) transfer(chunk, pass->outputs + i, false);
    if (chunk->first_product) store_noise(chunk);
}

/* Takes the next sequences, and returns how many tokens they have. Chunks are of about equal size: a short last one would
 * read all weights for a few tokens. */
static size_t fill_chunk(Chunk *chunk, size_t tokens_left, size_t max_rows) {
    const RegionPass *pass = chunk->pass;
    const size_t wanted = tokens_left / divide_up(tokens_left, max_rows);
    size_t rows = 0;
    for (chunk->sequences = 0; rows < wanted && chunk->sequences < CHUNK_SEQUENCES;) {
        const size_t length = (size_t)pass->lengths[chunk->first + chunk->sequences];
        if (rows + length > max_rows) break;
        chunk->starts[++chunk->sequences] = rows += length;
    }
    return rows;
}

bool run_region(const Region *region, const RegionPass *pass) {
    size_t tokens = 0, longest = 0;
    for (size_t i = 0; i < pass->sequences; i++) tokens += (size_t)pass->lengths[i], longest = max_size(longest, (size_t)pass->lengths[i]);
    if (!tokens) return true;

    Chunk chunk = {.region = region, .pass = pass};
    size_t weights = 0, max_blocks = 0, head_floats = 0;
    for (const Operation *operation = region->operations; operation < region->operations + region->operation_count; operation++) {
        const size_t inputs = operation->inputs[0]->width;
        if (operation->kind == ATTENTION) head_floats = max_size(head_floats, head_scratch(longest, inputs / operation->attention.heads));
        if (operation->kind != PRODUCT) continue;
        if (!chunk.first_product) chunk.first_product = operation;
        weights += inputs * operation->output->width;
        max_blocks = max_size(max_blocks, inputs / MAX_DEPTH + 2);
    }

    chunk.threads = pool_acquire(weights * tokens < PARALLEL_MIN_WORK ? 1 : region->threads);
    const size_t packed_rows = chunk.threads * CACHED_ROWS;
    const size_t max_rows = max_size(longest, tokens < packed_rows ? tokens : packed_rows);
    chunk.floats_per_thread = max_size(head_floats, max_rows * STRIP_COLUMNS);
    const size_t floats = max_rows * region->slot_floats + chunk.threads * chunk.floats_per_thread;
    chunk.slots = thread_scratch(floats * sizeof(float) + max_rows * (sizeof(double) + max_blocks * sizeof(RoundedBlock)));
    if (chunk.slots) {
        chunk.thread_floats = chunk.slots + max_rows * region->slot_floats;
        chunk.blocks = (RoundedBlock *)(chunk.slots + floats);
        chunk.squares = (double *)(chunk.blocks + max_rows * max_blocks);
        for (; tokens; chunk.first += chunk.sequences) {
            tokens -= fill_chunk(&chunk, tokens, max_rows);
            run_chunk(&chunk);
        }
    }
    pool_release();
    return chunk.slots != NULL;
}
