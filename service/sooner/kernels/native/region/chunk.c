#include "chunk.h"

#include <string.h>

/* What an operation reads for this row of its output. */
static float *input_row(const Chunk *chunk, const Operation *operation, int input, size_t row) {
    const Slot *slot = operation->inputs[input];
    return row_of(chunk, slot, operation->output->pooled && !slot->pooled ? chunk->starts[row] : row);
}

/* The rotation preserves lengths, so that of a product's input can be taken from its rounded form. */
static double squared_length(const RoundedBlock *block, size_t depth) {
    int32_t squares = 0;
    for (size_t i = 0; i < depth; i++) squares += block->digits[i] * block->digits[i];
    return (double)squares * block->step * block->step;
}

static void round_rows(const Chunk *chunk, const Operation *operation, size_t first, size_t count) {
    const RotatedPlane *plane = &operation->product;
    const size_t width = operation->inputs[0]->width, inputs = round_up(width, MIN_DEPTH);
    float *values[ROWS_AT_ONCE];
    for (size_t row = 0; row < count; row++) {
        values[row] = input_row(chunk, operation, 0, first + row);
        if (inputs > width) memset(values[row] + width, 0, (inputs - width) * sizeof(float));
    }
    RoundedBlock *blocks = chunk->blocks + first;
    for (size_t at = 0, depth; at < inputs; at += depth, blocks += rows_of(chunk, operation->output)) {
        depth = block_depth(inputs - at);
        chunk->region->path->round_blocks(values, count, at, plane->shifts, plane->scales, depth, plane->bits, blocks);
        for (size_t row = 0; row < count && operation == chunk->first_product; row++)
            chunk->squares[first + row] = (at ? chunk->squares[first + row] : 0) + squared_length(blocks + row, depth);
    }
}

static void map_row(const Chunk *chunk, const Operation *operation, size_t row) {
    const RegionPath *path = chunk->region->path;
    const size_t width = operation->output->width;
    const float *values = input_row(chunk, operation, 0, row);
    float *outputs = row_of(chunk, operation->output, row);
    switch (operation->kind) {
    case SUM: path->add(values, input_row(chunk, operation, 1, row), outputs, width); break;
    case GATE: path->multiply(values, input_row(chunk, operation, 1, row), outputs, width); break;
    case ROTARY:
        path->turn_heads(values, input_row(chunk, operation, 1, row), input_row(chunk, operation, 2, row), operation->inputs[1]->width,
                         outputs, width);
        break;
    case LAYER_NORM:
        path->normalize_layer(values, operation->layer_norm.gain, operation->layer_norm.bias, operation->layer_norm.epsilon, outputs, width);
        break;
    default:
        if (outputs != values) memcpy(outputs, values, width * sizeof *values);
        path->apply(operation->elementwise.function, operation->elementwise.operand, outputs, width);
    }
}

/* A few rows at a time go through all the operations while they are in the first-level cache. */
void map_and_round_rows(const Chunk *chunk, const Operation *first, const Operation *end, Range rows) {
    for (size_t start = rows.start; start < rows.end; start += ROWS_AT_ONCE) {
        const size_t count = rows.end - start < ROWS_AT_ONCE ? rows.end - start : ROWS_AT_ONCE;
        for (const Operation *operation = first; operation < end; operation++) {
            if (operation->kind != PRODUCT)
                for (size_t row = start; row < start + count; row++) map_row(chunk, operation, row);
            else if (!operation->product.rounded) round_rows(chunk, operation, start, count);
        }
    }
}

void multiply_strips(const Chunk *chunk, const Operation *product, Range rows, Range strips, size_t thread) {
    const RegionPath *path = chunk->region->path;
    const RotatedPlane *plane = &product->product;
    const size_t inputs = round_up(product->inputs[0]->width, MIN_DEPTH), line_bytes = strip_bytes(plane->bits);
    _Alignas(LINE_BYTES) uint8_t unpacked[MAX_DEPTH * STRIP_COLUMNS];
    Panel panel = {
        .bits = plane->bits,
        .rows = rows.end - rows.start,
        .totals = chunk->thread_floats + thread * chunk->floats_per_thread,
        .stride = slot_stride(product->output->width),
        .prefetch_stride = divide_up(line_bytes, divide_up(rows.end - rows.start, TILE_ROWS)),
    };

    for (size_t strip = strips.start; strip < strips.end; strip++) {
        const size_t column = strip * STRIP_COLUMNS;
        panel.steps = plane->steps + column, panel.bias = plane->bias + column;
        panel.outputs = row_of(chunk, product->output, rows.start) + column;
        panel.blocks = chunk->blocks + rows.start;
        for (size_t at = 0; at < inputs; at += panel.depth, panel.blocks += rows_of(chunk, product->output)) {
            const uint8_t *digits = plane->digits + (strip * inputs + at) * line_bytes;
            panel.depth = block_depth(inputs - at), panel.first = !at, panel.last = at + panel.depth == inputs;
            panel.ahead = (uintptr_t)digits + MAX_DEPTH * line_bytes;
            if (plane->bits == 4) path->unpack_panel(digits, panel.depth, unpacked);
            panel.panel = plane->bits == 4 ? unpacked : digits;
            path->multiply_panel(&panel);
        }
    }
}

/* Exports repeat one row of a padding mask for every query. Attention is faster if it knows that. */
void examine_mask(Chunk *chunk, ptrdiff_t index) {
    if (index < 0 || index == chunk->examined_mask) return;
    const Mask *mask = chunk->pass->masks + index;
    chunk->examined_mask = index;
    for (size_t sequence = 0; sequence < chunk->sequences; sequence++) {
        const float *first = mask->values + (chunk->first + sequence) * mask->sequence_stride;
        const size_t length = chunk->starts[sequence + 1] - chunk->starts[sequence];
        bool same = !mask->head_stride;
        for (size_t query = 1; same && query < length; query++) same = !memcmp(first, first + query * mask->query_stride, length * sizeof *first);
        chunk->one_mask_row[sequence] = same;
    }
}

void attend_heads(const Chunk *chunk, const Operation *operation, Range heads, size_t thread) {
    const Slot *output = operation->output;
    const size_t width = output->width / operation->attention.heads, stride = slot_stride(output->width);
    const Mask *mask = operation->attention.mask < 0 ? NULL : chunk->pass->masks + operation->attention.mask;
    for (size_t index = heads.start; index < heads.end; index++) {
        const size_t head = index / chunk->sequences, sequence = index % chunk->sequences, start = chunk->starts[sequence];
        const size_t length = chunk->starts[sequence + 1] - start, row = output->pooled ? sequence : start;
        const bool one_row = !mask || chunk->one_mask_row[sequence];
        chunk->region->path->attend(&(Head){
            .queries = input_row(chunk, operation, 0, row) + head * width,
            .keys = row_of(chunk, operation->inputs[1], start) + head * width,
            .values = row_of(chunk, operation->inputs[2], start) + head * width,
            .outputs = row_of(chunk, output, row) + head * width,
            .stride = stride,
            .query_count = output->pooled ? 1 : length,
            .key_count = length,
            .width = width,
            .scale = operation->attention.scale,
            .mask = mask ? mask->values + (chunk->first + sequence) * mask->sequence_stride + head * mask->head_stride : NULL,
            .mask_stride = one_row ? 0 : mask->query_stride,
            .scratch = chunk->thread_floats + thread * chunk->floats_per_thread,
        });
    }
}
