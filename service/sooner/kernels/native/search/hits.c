#include "hits.h"

#include <stdint.h>
#include <string.h>

#include "scratch.h"

#define INSERTION_SORT_MAX 8
#define BUCKET_SORT_MIN 256

static inline void swap(Hit *a, Hit *b) {
    const Hit kept = *a;
    *a = *b, *b = kept;
}

/* The median of three hits at scattered places, so that no natural order of the hits makes it a bad one. */
static Hit *choose_pivot(Hit *hits, size_t count) {
    const uint64_t random = (count + hits[0].row) * 0x9e3779b97f4a7c15u;
    const size_t third = count / 3, first = (size_t)((random >> 32) * third >> 32);
    Hit *a = hits + first, *b = a + third, *c = b + third;
    if (is_better(*a, *b) == is_better(*b, *c)) return b;
    return is_better(*b, *a) == is_better(*a, *c) ? a : c;
}

/* Moves the hits that are better than a pivot before it, and the others behind it. Returns the pivot's place. */
static size_t partition(Hit *hits, size_t count) {
    swap(choose_pivot(hits, count), hits + count - 1);
    const Hit pivot = hits[count - 1];
    size_t better = 0;
    for (size_t first = 0; first < count - 1; first += 64) {
        /* Comparing a block into a mask first spares a branch for each hit, which the CPU could not predict. */
        uint64_t mask = 0;
        for (size_t i = first + 64 < count ? first + 64 : count - 1; i-- > first;) mask = 2 * mask + is_better(hits[i], pivot);
        for (; mask; mask &= mask - 1) swap(hits + first + __builtin_ctzll(mask), hits + better++);
    }
    swap(hits + better, hits + count - 1);
    return better;
}

void keep_best(BestHits *best) {
    if (best->count < best->k) return;
    const size_t last = best->k - 1;
    for (size_t first = 0, end = best->count; end - first > 1;) {
        const size_t pivot = first + partition(best->items + first, end - first);
        if (pivot == last) break;
        if (pivot < last) first = pivot + 1;
        else end = pivot;
    }
    best->count = best->k;
    best->floor = best->items[last];
}

static void insertion_sort(Hit *hits, size_t count) {
    for (size_t i = 1; i < count; i++) {
        const Hit hit = hits[i];
        size_t at = i;
        for (; at && is_better(hit, hits[at - 1]); at--) hits[at] = hits[at - 1];
        hits[at] = hit;
    }
}

static void quicksort(Hit *hits, size_t count) {
    while (count > INSERTION_SORT_MAX) { /* recursing into the smaller side bounds the depth */
        const size_t before = partition(hits, count), behind = count - before - 1;
        if (before < behind) {
            quicksort(hits, before);
            hits += before + 1, count = behind;
        } else {
            quicksort(hits + before + 1, behind);
            count = before;
        }
    }
    insertion_sort(hits, count);
}

/* Many hits are first dealt into as many buckets by their scores, which leaves few to sort in each. */
void sort_best_first(Hit *hits, size_t count) {
    double highest = -INFINITY, lowest = INFINITY;
    for (size_t i = 0; i < count; i++) {
        highest = hits[i].score > highest ? hits[i].score : highest;
        lowest = hits[i].score < lowest ? hits[i].score : lowest;
    }
    const double scale = ((double)count - 1) / (highest - lowest);
    const bool has_buckets = count >= BUCKET_SORT_MIN && isfinite(scale) && scale > 0;
    Hit *copy = has_buckets ? thread_scratch(count * sizeof(Hit) + (2 * count + 1) * sizeof(uint32_t)) : NULL;
    if (!copy) {
        quicksort(hits, count);
        return;
    }
    uint32_t *buckets = (uint32_t *)(copy + count), *starts = buckets + count;
    memcpy(copy, hits, count * sizeof(Hit));
    memset(starts, 0, (count + 1) * sizeof(uint32_t));
    for (size_t i = 0; i < count; i++) buckets[i] = (uint32_t)((highest - hits[i].score) * scale);
    for (size_t i = 0; i < count; i++) starts[buckets[i]]++;
    for (size_t bucket = 0; bucket < count; bucket++) starts[bucket + 1] += starts[bucket];
    for (size_t i = 0; i < count; i++) hits[--starts[buckets[i]]] = copy[i];
    for (size_t bucket = 0; bucket < count; bucket++)
        if (starts[bucket + 1] - starts[bucket] > INSERTION_SORT_MAX) quicksort(hits + starts[bucket], starts[bucket + 1] - starts[bucket]);
    insertion_sort(hits, count);
}
