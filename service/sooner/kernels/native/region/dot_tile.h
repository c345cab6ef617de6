/* The tile of a CPU with a dot product of four bytes. The including file defines:
 *   DOT_VECTORS    how many registers wide a tile is
 *   load_digits    a register of digits, less DIGIT_SHIFT
 *   add_dots       sums + the dot products of each four digits with the same four activations
 */
INLINED void multiply_tile(const Panel *panel, size_t first_row, uintptr_t ahead, const int rows) {
    const RoundedBlock *blocks = panel->blocks + first_row;
    const int32_t centre = (1 << (panel->bits - 1)) - DIGIT_SHIFT;
    const size_t prefetch_stride = panel->prefetch_stride, depth = panel->depth;
    for (int column = 0; column < STRIP_COLUMNS; column += DOT_VECTORS * FLOATS) {
        const uint8_t *line = panel->panel + 4 * column;
        Integers sums[TILE_ROWS * DOT_VECTORS];
        UNROLLED for (int row = 0; row < rows; row++)
            UNROLLED for (int v = 0; v < DOT_VECTORS; v++) sums[row * DOT_VECTORS + v] = (Integers){0} - centre * blocks[row].total;
        for (size_t at = 0; at < depth; at += 4, line += 4 * STRIP_COLUMNS) {
            Integers digits[DOT_VECTORS];
            UNROLLED for (int v = 0; v < DOT_VECTORS; v++) digits[v] = load_digits(line + v * sizeof(Integers));
            UNROLLED for (int i = 0; i < DOT_VECTORS * FLOATS / 16; i++, ahead += prefetch_stride) prefetch(ahead);
            UNROLLED for (int row = 0; row < rows; row++) {
                const Integers four = (Integers){0} + four_digits(blocks + row, at);
                UNROLLED for (int v = 0; v < DOT_VECTORS; v++) sums[row * DOT_VECTORS + v] = add_dots(sums[row * DOT_VECTORS + v], digits[v], four);
            }
        }
        finish_tile(panel, first_row, column, sums, rows, DOT_VECTORS);
    }
}
