#include "search/search.h"
#include "driver.h"

enum { QUERIES = 11, K = 5 };

int main(void) {
    for (uint32_t sizes[4]; fread(sizes, sizeof sizes, 1, stdin);) {
        Planes planes = {sizes[0], sizes[1], (int)sizes[2], .value_bytes = sizeof(float), .file = -1};
        const size_t padded = divide_up(planes.rows, BLOCK_ROWS) * BLOCK_ROWS;
        planes.longest = *(double *)read_bytes(8);
        planes.mean = read_bytes(8 * planes.columns);
        planes.first = read_bytes(padded * row_bytes(planes.columns, planes.first_bits));
        planes.scales = read_bytes(4 * padded);
        planes.mean_gaps = read_bytes(4 * padded);
        planes.lengths = read_bytes(4 * padded);
        planes.second = read_bytes(planes.rows * second_stride(&planes) + LINE_BYTES);
        planes.values = read_bytes(4 * planes.rows * planes.columns);

        Query storage[QUERIES], *queries[QUERIES];
        for (int q = 0; q < QUERIES; q++) {
            storage[q] = (Query){(Metric)sizes[3], read_bytes(8 * planes.columns), .best = {malloc(hits_bytes(K)), 0, K}};
            encode_query(&planes, queries[q] = &storage[q]);
        }
        for (int step = 1; step <= 3; step++) {
            advance_queries(SET, &planes, queries, QUERIES, step, 1);
            for (int q = 0; q < QUERIES; q++) {
                struct { int64_t rows[K]; double scores[K]; size_t open; double ceiling; } ranking = {
                    .open = queries[q]->open, .ceiling = queries[q]->ceiling};
                sorted_hits(queries[q], ranking.rows, ranking.scores);
                fwrite(&ranking, sizeof ranking, 1, stdout);
            }
        }
    }
}
