#include "region.h"

#include <math.h>
#include <string.h>

#include "pool.h"
#include "scratch.h"

/* Sequences are packed up to this many tokens: enough to hide the reading of weights, few enough to stay in the cache. */
#define CHUNK_TOKENS 128
/* Below this many multiplications, a call ends before a sleeping helper is awake. */
#define PARALLEL_MIN_WORK 4000000

/* The sequences that go through the operations together. Each thread takes one share of each step. */
typedef struct {
    const Region *region;
    const RegionPass *pass;
    const Operation *operation, *pending; /* the current one, and the first whose rows are still to be done */
    size_t threads;
    size_t first, sequences;         /* of the pass */
    size_t starts[CHUNK_TOKENS + 1]; /* each sequence's first row, and then the number of tokens */
    float *slots;                    /* each slot is (tokens, slot_stride), one after another */
    RoundedBlock *blocks;            /* (blocks, rows) of the current product's input */
    float *thread_floats;            /* (threads, floats_per_thread) */
    size_t floats_per_thread;
    ptrdiff_t examined_mask;         /* the last one that attention used, or −1 */
    bool one_mask_row[CHUNK_TOKENS]; /* for each sequence: all its queries have the same row of that mask */
} Chunk;

static size_t rows_of(const Chunk *chunk, const Slot *slot) { return slot->pooled ? chunk->sequences : chunk->starts[chunk->sequences]; }

static float *row_of(const Chunk *chunk, const Slot *slot, size_t row) {
    return chunk->slots + slot->offset * chunk->starts[chunk->sequences] + row * slot_stride(slot->width);
}

/* What an operation reads for this row of its output. */
static float *input_row(const Chunk *chunk, const Operation *operation, int input, size_t row) {
    const Slot *slot = operation->inputs[input];
    return row_of(chunk, slot, operation->output->pooled && !slot->pooled ? chunk->starts[row] : row);
}

static size_t share_start(const Chunk *chunk, size_t count, size_t share) { return count * share / chunk->threads; }

#define EACH_IN_SHARE(index, count) \
    for (size_t index = share_start(chunk, count, share), end = share_start(chunk, count, share + 1); index < end; index++)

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

/* A few rows at a time go through all operations up to the current one while they are in the first-level cache. */
static void run_rows(void *context, size_t share) {
    const Chunk *chunk = context;
    const size_t rows = rows_of(chunk, chunk->operation->output), end = share_start(chunk, rows, share + 1);
    for (size_t first = share_start(chunk, rows, share); first < end; first += ROWS_AT_ONCE) {
        const size_t count = end - first < ROWS_AT_ONCE ? end - first : ROWS_AT_ONCE;
        for (const Operation *operation = chunk->pending; operation <= chunk->operation; operation++) {
            if (operation->kind == PRODUCT) round_rows(chunk, operation, first, count);
            else for (size_t row = first; row < first + count; row++) map_row(chunk, operation, row);
        }
    }
}

static void multiply_strips(void *context, size_t share) {
    const Chunk *chunk = context;
    const RegionPath *path = chunk->region->path;
    const RotatedPlane *plane = &chunk->operation->product;
    const Slot *output = chunk->operation->output;
    const size_t rows = rows_of(chunk, output), inputs = round_up(chunk->operation->inputs[0]->width, MIN_DEPTH);
    const size_t line_bytes = strip_bytes(plane->bits);
    const size_t tiles = (rows + TILE_ROWS - 1) / TILE_ROWS;
    _Alignas(LINE_BYTES) uint8_t unpacked[MAX_DEPTH * STRIP_COLUMNS];
    Panel panel = {
        .bits = plane->bits,
        .rows = rows,
        .totals = chunk->thread_floats + share * chunk->floats_per_thread,
        .stride = slot_stride(output->width),
        .prefetch_stride = (line_bytes + tiles - 1) / tiles,
    };

    EACH_IN_SHARE(strip, round_up(output->width, STRIP_COLUMNS) / STRIP_COLUMNS) {
        const size_t column = strip * STRIP_COLUMNS;
        panel.steps = plane->steps + column, panel.bias = plane->bias + column, panel.outputs = row_of(chunk, output, 0) + column;
        panel.blocks = chunk->blocks;
        for (size_t at = 0; at < inputs; at += panel.depth, panel.blocks += rows) {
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
static void examine_mask(Chunk *chunk, ptrdiff_t index) {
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

static void attend_heads(void *context, size_t share) {
    const Chunk *chunk = context;
    const Operation *operation = chunk->operation;
    const Slot *output = operation->output;
    const size_t heads = operation->attention.heads, width = output->width / heads, stride = slot_stride(output->width);
    const Mask *mask = operation->attention.mask < 0 ? NULL : chunk->pass->masks + operation->attention.mask;
    EACH_IN_SHARE(index, heads * chunk->sequences) {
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
            .scratch = chunk->thread_floats + share * chunk->floats_per_thread,
        });
    }
}

/* The norm of the product's input, from its rounded form: the rotation preserves norms. */
static void measure_noise(const Chunk *chunk) {
    const Slot *output = chunk->operation->output;
    const size_t rows = rows_of(chunk, output), inputs = round_up(chunk->operation->inputs[0]->width, MIN_DEPTH);
    for (size_t sequence = 0; sequence < chunk->sequences; sequence++) {
        const size_t first = output->pooled ? sequence : chunk->starts[sequence];
        const size_t end = output->pooled ? sequence + 1 : chunk->starts[sequence + 1];
        double sum = 0;
        for (size_t at = 0, index = 0; at < inputs; at += block_depth(inputs - at), index++)
            for (const RoundedBlock *block = chunk->blocks + index * rows + first; block < chunk->blocks + index * rows + end; block++) {
                int32_t squares = 0;
                for (size_t i = 0, depth = block_depth(inputs - at); i < depth; i++) squares += block->digits[i] * block->digits[i];
                sum += (double)squares * block->step * block->step;
            }
        chunk->pass->noise[chunk->first + sequence] = (float)sqrt(sum / (double)(end - first));
    }
}

static void transfer(const Chunk *chunk, const Port *port, bool inward) {
    const Slot *slot = port->slot;
    const size_t width = slot->width, tokens = slot->pooled ? 1 : chunk->pass->tokens;
    for (size_t sequence = 0; sequence < chunk->sequences; sequence++) {
        const size_t start = slot->pooled ? sequence : chunk->starts[sequence];
        const size_t length = slot->pooled ? 1 : chunk->starts[sequence + 1] - start;
        float *outside = port->values + (chunk->first + sequence) * tokens * width;
        for (size_t token = 0; token < length; token++, outside += width) {
            float *inside = row_of(chunk, slot, start + token);
            memcpy(inward ? inside : outside, inward ? outside : inside, width * sizeof(float));
        }
        if (!inward) memset(outside, 0, (tokens - length) * width * sizeof(float));
    }
}

static bool works_on_rows(const Operation *operation) {
    return operation->kind == PRODUCT ? !operation->product.rounded : operation->kind != ATTENTION;
}

static void run_chunk(Chunk *chunk) {
    const RegionPass *pass = chunk->pass;
    bool measured = false;
    chunk->examined_mask = -1;
    for (size_t i = 0; i < pass->input_count; i++) transfer(chunk, pass->inputs + i, true);
    const Operation *operation = chunk->pending = chunk->region->operations, *end = operation + chunk->region->operation_count;
    for (; operation < end; operation++) {
        chunk->operation = operation;
        const bool alone = !works_on_rows(operation) || operation->kind == PRODUCT || operation + 1 == end;
        if (!alone && works_on_rows(operation + 1) && operation[1].output->pooled == operation->output->pooled) continue;
        if (works_on_rows(operation)) pool_run(run_rows, chunk, chunk->threads);
        if (operation->kind == PRODUCT && !measured) measure_noise(chunk), measured = true;
        if (operation->kind == PRODUCT) pool_run(multiply_strips, chunk, chunk->threads);
        if (operation->kind == ATTENTION) {
            examine_mask(chunk, operation->attention.mask);
            pool_run(attend_heads, chunk, chunk->threads);
        }
        chunk->pending = operation + 1;
    }
    for (size_t i = 0; i < pass->output_count; i++) transfer(chunk, pass->outputs + i, false);
}

static size_t max_size(size_t a, size_t b) { return a > b ? a : b; }

bool run_region(const Region *region, const RegionPass *pass) {
    size_t tokens = 0, longest = 0;
    for (size_t i = 0; i < pass->sequences; i++) tokens += (size_t)pass->lengths[i], longest = max_size(longest, (size_t)pass->lengths[i]);
    if (!tokens) return true;
    const size_t max_rows = max_size(longest, tokens < CHUNK_TOKENS ? tokens : CHUNK_TOKENS);

    size_t weights = 0, max_blocks = 0, floats_per_thread = max_rows * STRIP_COLUMNS;
    for (const Operation *operation = region->operations; operation < region->operations + region->operation_count; operation++) {
        const size_t inputs = operation->inputs[0]->width;
        if (operation->kind == PRODUCT)
            weights += inputs * operation->output->width, max_blocks = max_size(max_blocks, inputs / MAX_DEPTH + 2);
        if (operation->kind == ATTENTION) floats_per_thread = max_size(floats_per_thread, head_scratch(longest, inputs / operation->attention.heads));
    }

    Chunk chunk = {.region = region, .pass = pass, .floats_per_thread = floats_per_thread};
    chunk.threads = pool_acquire(weights * tokens < PARALLEL_MIN_WORK ? 1 : region->threads);
    const size_t floats = max_rows * region->slot_floats + chunk.threads * floats_per_thread;
    if ((chunk.slots = thread_scratch(floats * sizeof(float) + max_blocks * max_rows * sizeof(RoundedBlock)))) {
        chunk.thread_floats = chunk.slots + max_rows * region->slot_floats;
        chunk.blocks = (RoundedBlock *)(chunk.slots + floats);
        for (; chunk.first < pass->sequences; chunk.first += chunk.sequences) {
            /* Chunks of about equal size: a short last one would read all weights for a few tokens. */
            const size_t wanted = tokens / ((tokens + max_rows - 1) / max_rows);
            size_t rows = 0;
            for (chunk.sequences = 0; chunk.first + chunk.sequences < pass->sequences && rows < wanted && chunk.sequences < CHUNK_TOKENS;) {
                const size_t length = (size_t)pass->lengths[chunk.first + chunk.sequences];
                if (rows + length > max_rows) break;
                chunk.starts[++chunk.sequences] = rows += length;
            }
            run_chunk(&chunk);
            tokens -= rows;
        }
    }
    pool_release();
    return chunk.slots != NULL;
}
