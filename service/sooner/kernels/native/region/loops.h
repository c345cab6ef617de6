/* All of a path but its integer tile. vectors.h lists what the including file defines first. */
#include "attention.h"
#include "rounding.h"
#include "row_loops.h"

static void unpack_panel(const uint8_t *restrict packed, size_t depth, uint8_t *restrict panel) {
    for (size_t at = 0; at < depth * STRIP_COLUMNS / 2; at += LINE_BYTES)
        UNROLLED for (size_t i = 0; i < LINE_BYTES; i += sizeof(Words)) {
            const Words bytes = (Words)load_floats(packed + at + i);
            store_floats(panel + 2 * at + i, (Floats)(bytes & 0x0f0f0f0f));
            store_floats(panel + 2 * at + LINE_BYTES + i, (Floats)(bytes >> 4 & 0x0f0f0f0f));
        }
}

/* The including file defines `multiply_tile` after this. A constant number of rows keeps the sums in registers. */
INLINED void multiply_tile(const Panel *panel, size_t first_row, uintptr_t ahead, const int rows);

/* Tiles of nearly equal height: a last tile of one row would be bound by the latency of its additions. */
static void multiply_panel(const Panel *given) {
    const Panel own = *given, *panel = &own; /* a copy, which no store can alias */
    uintptr_t ahead = panel->ahead;
    for (size_t done = 0, tiles = divide_up(panel->rows, TILE_ROWS); tiles; tiles--) {
        const size_t left = panel->rows - done, rows = left > (TILE_ROWS - 1) * tiles ? TILE_ROWS : divide_up(left, tiles);
        switch (rows) {
        case 1: multiply_tile(panel, done, ahead, 1); break;
        case 2: multiply_tile(panel, done, ahead, 2); break;
        case 3: multiply_tile(panel, done, ahead, 3); break;
        case 4: multiply_tile(panel, done, ahead, 4); break;
        case 5: multiply_tile(panel, done, ahead, 5); break;
        default: multiply_tile(panel, done, ahead, TILE_ROWS);
        }
        done += rows, ahead += panel->depth * panel->prefetch_stride;
    }
}

/* Adds a tile's sums to the totals. A strip's last panel turns them into outputs instead. */
INLINED void finish_tile(const Panel *panel, size_t first_row, int column, Integers *sums, const int rows, const int vectors) {
    float *totals = panel->totals + first_row * STRIP_COLUMNS + column;
    Floats values[TILE_ROWS][4];
#define EACH_IN_TILE UNROLLED for (int row = 0; row < rows; row++) UNROLLED for (int v = 0; v < vectors; v++)
    EACH_IN_TILE values[row][v] = __builtin_convertvector(sums[row * vectors + v], Floats) * panel->blocks[first_row + row].step;
    if (!panel->first) {
        EACH_IN_TILE values[row][v] += load_floats(totals + row * STRIP_COLUMNS + v * FLOATS);
    }
    if (!panel->last) {
        EACH_IN_TILE store_floats(totals + row * STRIP_COLUMNS + v * FLOATS, values[row][v]);
        return;
    }
    EACH_IN_TILE {
        const int at = column + v * FLOATS;
        const Floats outputs = values[row][v] * load_floats(panel->steps + at) + load_floats(panel->bias + at);
        store_floats(panel->outputs + (first_row + row) * panel->stride + at, outputs);
    }
#undef EACH_IN_TILE
}

INLINED void prefetch(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }

INLINED int32_t four_digits(const RoundedBlock *block, size_t at) {
    int32_t four;
    memcpy(&four, block->digits + at, sizeof four);
    return four;
}

#define REGION_PATH {round_blocks, unpack_panel, multiply_panel, apply_to_row, add, multiply, turn_heads, normalize_layer, attend}
