/* Keeping the best k of many hits. Unlike with a heap, the time for each hit does not grow with k. */
#pragma once

#include <math.h>
#include <stdbool.h>
#include <stddef.h>

typedef struct {
    double score; /* higher is better, so a distance is negated */
    size_t row;
} Hit;

/* Holds the best `k` hits offered so far, and up to as many others until `keep_best` drops them. */
typedef struct {
    Hit *items; /* room for 2·k + 1 */
    size_t count, k;
    Hit floor; /* k hits are at least as good as this one; NO_HIT until that is known */
} BestHits;

#define NO_HIT ((Hit){-INFINITY, 0})

static inline size_t hits_bytes(size_t k) { return (2 * k + 1) * sizeof(Hit); }

static inline bool is_better(Hit a, Hit b) {
    return __builtin_expect(a.score == b.score, 0) ? a.row < b.row : a.score > b.score;
}

/* Leaves the best k, and raises the floor to the worst of them. */
void keep_best(BestHits *best);
void sort_best_first(Hit *hits, size_t count);

static inline void offer(BestHits *best, Hit hit) {
    if (!is_better(hit, best->floor)) return;
    best->items[best->count++] = hit;
    if (best->count == 2 * best->k) keep_best(best);
}
