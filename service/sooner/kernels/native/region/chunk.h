/* A chunk: the sequences that go through a region's operations together. chunk.c does one thread's part of an operation. */
#pragma once

#include "region.h"

/* The rows that a thread works on at a time: enough to hide the reading of weights, few enough to stay in the cache. */
#define CACHED_ROWS 132
#define CHUNK_SEQUENCES 256

typedef struct {
    const Region *region;
    const RegionPass *pass;
    const Operation *first_product;
    size_t threads;
    size_t first, sequences;            /* of the pass */
    size_t starts[CHUNK_SEQUENCES + 1]; /* each sequence's first row, and then the number of tokens */
    float *slots;                       /* each slot is (tokens, slot_stride), one after another */
    RoundedBlock *blocks;               /* (blocks, rows) of the current product's input */
    double *squares;                    /* (rows,): the squared length of the first product's scaled input */
    float *thread_floats;               /* (threads, floats_per_thread) */
    size_t floats_per_thread;
    ptrdiff_t examined_mask;            /* the last one that attention used, or −1 */
    bool one_mask_row[CHUNK_SEQUENCES]; /* for each sequence: all its queries have the same row of that mask */
} Chunk;

typedef struct {
    size_t start, end;
} Range;

static inline size_t rows_of(const Chunk *chunk, const Slot *slot) { return slot->pooled ? chunk->sequences : chunk->starts[chunk->sequences]; }

static inline Range rows_of_sequence(const Chunk *chunk, const Slot *slot, size_t sequence) {
    return slot->pooled ? (Range){sequence, sequence + 1} : (Range){chunk->starts[sequence], chunk->starts[sequence + 1]};
}

static inline float *row_of(const Chunk *chunk, const Slot *slot, size_t row) {
    return chunk->slots + slot->offset * chunk->starts[chunk->sequences] + row * slot_stride(slot->width);
}

static inline size_t strips_of(const Operation *product) { return divide_up(product->output->width, STRIP_COLUMNS); }

/* Runs the operations from `first` up to `end` on these rows. Of a product, it only rounds the input. */
void map_and_round_rows(const Chunk *chunk, const Operation *first, const Operation *end, Range rows);

/* `thread` says whose scratch memory to use. */
void multiply_strips(const Chunk *chunk, const Operation *product, Range rows, Range strips, size_t thread);

/* `heads` counts the heads of all sequences. `examine_mask` comes first. */
void examine_mask(Chunk *chunk, ptrdiff_t index);
void attend_heads(const Chunk *chunk, const Operation *operation, Range heads, size_t thread);
