/* The float32 loops of a region. The including file defines:
 *   Floats, FLOATS     a register, and how many numbers it holds
 *   FLOAT_VECTORS      how many registers wide a tile of QUERY_ROWS rows may be
 *   swap_lanes         lane i takes the value of lane i ^ distance
 *   fused, fused_one   a · b + c
 */
#include "chain/functions.h"

#define INLINED static inline __attribute__((always_inline))

typedef int32_t Integers __attribute__((vector_size(sizeof(Floats))));

INLINED Floats load_floats(const float *from) {
    Floats values;
    memcpy(&values, from, sizeof values);
    return values;
}

INLINED void store_floats(float *to, Floats values) { memcpy(to, &values, sizeof values); }

INLINED Integers lane_numbers(void) {
    static const int32_t numbers[WIDEST_REGISTER] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    Integers lanes;
    memcpy(&lanes, numbers, sizeof lanes);
    return lanes;
}

INLINED Floats choose(Integers first, Floats a, Floats b) { return (Floats)((first & (Integers)a) | (~first & (Integers)b)); }
INLINED Floats larger(Floats a, Floats b) { return choose(a > b, a, b); }

INLINED float lane_sum(Floats values) {
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2) values += swap_lanes(values, distance);
    return values[0];
}

INLINED float lane_max(Floats values) {
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2) values = larger(values, swap_lanes(values, distance));
    return values[0];
}

/* The fast Walsh-Hadamard transform: butterflies inside each register, and then between registers. */
INLINED void rotate(Floats *vectors, const int count) {
    UNROLLED for (int distance = 1; distance < FLOATS; distance *= 2) {
        const Integers signs = ((lane_numbers() & distance) != 0) & INT32_MIN;
        UNROLLED for (int v = 0; v < count; v++) vectors[v] = swap_lanes(vectors[v], distance) + (Floats)((Integers)vectors[v] ^ signs);
    }
    UNROLLED for (int distance = 1; distance < count; distance *= 2)
        UNROLLED for (int v = 0; v < count; v++)
            if (!(v & distance)) {
                const Floats a = vectors[v], b = vectors[v + distance];
                vectors[v] = a + b, vectors[v + distance] = a - b;
            }
}

/* Element i of the result is the sum of the squares at i, i + 4, i + 8 and so on. They are first summed in 16 places at
 * any register width, so that every instruction set gives the same bits. */
INLINED Floats squares_by_four(const Floats *vectors, const int count, float factor) {
    enum { PARTS = WIDEST_REGISTER / FLOATS };
    Floats squares[PARTS] = {0};
    UNROLLED for (int v = 0; v < count; v++) squares[v % PARTS] += (vectors[v] * factor) * (vectors[v] * factor);
    UNROLLED for (int half = PARTS / 2; half; half /= 2)
        UNROLLED for (int part = 0; part < half; part++) squares[part] += squares[part + half];
    UNROLLED for (int distance = FLOATS / 2; distance >= 4; distance /= 2) squares[0] += swap_lanes(squares[0], distance);
    return squares[0];
}

INLINED float block_norm(const Floats *vectors, const int depth, float factor) {
    const Floats squares = squares_by_four(vectors, depth / FLOATS, factor);
    return sqrtf((squares[0] + squares[2]) + (squares[1] + squares[3]));
}

INLINED float largest_lane_norm(const Floats *vectors, const int depth, float factor) {
    const int group = depth < GROUP_DEPTH ? depth : GROUP_DEPTH;
    Floats largest = {0};
    UNROLLED for (int at = 0; at < depth; at += group) {
        const Floats squares = squares_by_four(vectors + at / FLOATS, group / FLOATS, factor);
        largest = larger(largest, squares + swap_lanes(squares, 1));
    }
    return sqrtf(at_least(largest[0], largest[2]));
}

INLINED void round_block_of(const float *values, const float *shifts, const float *scales, const int depth, int bits,
                            RoundedBlock *restrict block) {
    union { Floats vectors[MAX_DEPTH / FLOATS]; float numbers[MAX_DEPTH]; } x;
    UNROLLED for (int i = 0; i < depth; i += FLOATS)
        x.vectors[i / FLOATS] = (load_floats(values + i) - load_floats(shifts + i)) * load_floats(scales + i);
    rotate(x.vectors, depth / FLOATS);

    int32_t largest_bits = 0; /* magnitudes compare as integers, which makes NaN the largest */
    for (int i = 0; i < depth; i++) {
        const int32_t magnitude = bits_of(x.numbers[i]) & INT32_MAX;
        largest_bits = magnitude > largest_bits ? magnitude : largest_bits;
    }
    const float largest = float_of(largest_bits);
    if (!(largest < INFINITY) || largest < 1e-30f) {
        *block = (RoundedBlock){.step = largest < 1e-30f ? 0 : NAN};
        return;
    }
    float factor = TOP_ACTIVATION / largest;
    if (bits == 4) factor *= at_most(NORM_LIMIT / block_norm(x.vectors, depth, factor), 1);
    if (bits == 7) factor *= at_most(LANE_NORM_LIMIT / largest_lane_norm(x.vectors, depth, factor), 1);
    union { Integers vectors[MAX_DEPTH / FLOATS]; int32_t numbers[MAX_DEPTH]; } digits;
    const int group = depth < GROUP_DEPTH ? depth : GROUP_DEPTH;
    block->step = 1 / factor, block->total = 0;
    UNROLLED for (int at = 0; at < depth; at += group) {
        Integers sums = {0};
        UNROLLED for (int v = at / FLOATS; v < (at + group) / FLOATS; v++)
            sums += digits.vectors[v] = (Integers)(x.vectors[v] * factor + ROUNDER) - bits_of(ROUNDER);
        UNROLLED for (int distance = 1; distance < FLOATS; distance *= 2)
            if (distance != 2) sums += (Integers)swap_lanes((Floats)sums, distance);
        block->total += sums[0] + sums[2];
        UNROLLED for (int lane = 0; lane < 2; lane++) block->lane_starts[at / GROUP_DEPTH][lane] = (int16_t)(-64 * sums[2 * lane]);
    }
    for (int i = 0; i < depth; i++) block->digits[i] = (int8_t)digits.numbers[i];
}

static void round_block(const float *values, const float *shifts, const float *scales, size_t depth, int bits,
                        RoundedBlock *block) {
    if (depth == MAX_DEPTH) round_block_of(values, shifts, scales, MAX_DEPTH, bits, block);
    else if (depth == MIN_DEPTH) round_block_of(values, shifts, scales, MIN_DEPTH, bits, block);
    else round_block_of(values, shifts, scales, 128, bits, block);
}

static void unpack_panel(const uint8_t *restrict packed, size_t depth, uint8_t *restrict panel) {
    typedef uint32_t Words __attribute__((vector_size(sizeof(Floats)), may_alias, aligned(1)));
    for (size_t at = 0; at < depth * STRIP_COLUMNS / 2; at += LINE_BYTES)
        UNROLLED for (size_t i = 0; i < LINE_BYTES; i += sizeof(Words)) {
            const Words bytes = *(const Words *)(packed + at + i);
            *(Words *)(panel + 2 * at + i) = bytes & 0x0f0f0f0f;
            *(Words *)(panel + 2 * at + LINE_BYTES + i) = bytes >> 4 & 0x0f0f0f0f;
        }
}

static void finish_strip(const float *restrict totals, const float *restrict steps, const float *restrict bias,
                         float *restrict outputs, size_t stride, size_t rows) {
    for (size_t row = 0; row < rows; row++, totals += STRIP_COLUMNS, outputs += stride)
        for (int i = 0; i < STRIP_COLUMNS; i++) outputs[i] = totals[i] * steps[i] + bias[i];
}

static void add(const float *first, const float *second, float *sums, size_t count) {
    /* Rows are padded to whole registers. */
    for (size_t i = 0; i < count; i += FLOATS) store_floats(sums + i, load_floats(first + i) + load_floats(second + i));
}

static void multiply(const float *first, const float *second, float *products, size_t count) {
    for (size_t i = 0; i < count; i += FLOATS) store_floats(products + i, load_floats(first + i) * load_floats(second + i));
}

static void turn_heads(const float *values, const float *cosines, const float *sines, size_t head_width, float *outputs, size_t count) {
    const size_t half = head_width / 2;
    for (size_t head = 0; head < count; head += head_width, values += head_width, outputs += head_width) {
        size_t i = 0;
        for (; i + FLOATS <= half; i += FLOATS) {
            const Floats a = load_floats(values + i), b = load_floats(values + half + i);
            const Floats first = a * load_floats(cosines + i) - b * load_floats(sines + i);
            const Floats second = b * load_floats(cosines + half + i) + a * load_floats(sines + half + i);
            store_floats(outputs + i, first), store_floats(outputs + half + i, second);
        }
        for (; i < half; i++) {
            const float a = values[i], b = values[half + i];
            const float first = a * cosines[i] - b * sines[i], second = b * cosines[half + i] + a * sines[half + i];
            outputs[i] = first, outputs[half + i] = second;
        }
    }
}

/* The sum of (value − centre), or of its square. */
INLINED float moment(const float *values, size_t count, float centre, const bool squared) {
    Floats sums[4] = {0};
    size_t i = 0;
    for (; i + 4 * FLOATS <= count; i += 4 * FLOATS)
        UNROLLED for (int v = 0; v < 4; v++) {
            const Floats offset = load_floats(values + i + v * FLOATS) - centre;
            if (squared) sums[v] += offset * offset;
            else sums[v] += offset;
        }
    float sum = lane_sum((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; i < count; i++) sum += squared ? (values[i] - centre) * (values[i] - centre) : values[i] - centre;
    return sum;
}

static void normalize_layer(const float *values, const float *restrict gain, const float *restrict bias, float epsilon,
                        float *outputs, size_t count) {
    const float mean = moment(values, count, 0, false) / (float)count;
    const float factor = 1 / sqrtf(moment(values, count, mean, true) / (float)count + epsilon);
    for (size_t i = 0; i < count; i++) outputs[i] = fused_one((values[i] - mean) * factor, gain[i], bias[i]);
}

INLINED void multiply_float_tile(const float *const left[QUERY_ROWS], size_t depth, const float *right, size_t columns,
                                 float *outputs, const int vectors) {
    Floats sums[QUERY_ROWS][FLOAT_VECTORS] = {0};
    for (size_t k = 0; k < depth; k++)
        UNROLLED for (int row = 0; row < QUERY_ROWS; row++)
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[row][v] = fused(load_floats(right + k * columns + v * FLOATS), left[row][k], sums[row][v]);
    UNROLLED for (int row = 0; row < QUERY_ROWS; row++)
        UNROLLED for (int v = 0; v < vectors; v++) store_floats(outputs + row * columns + v * FLOATS, sums[row][v]);
}

/* (QUERY_ROWS, depth) times (depth, columns). Each sum takes its terms in order, so masked keys change no bit. */
static void multiply_floats(const float *const left[QUERY_ROWS], size_t depth, const float *right, size_t columns,
                            float *outputs) {
    size_t at = 0;
    for (; at + FLOAT_VECTORS * FLOATS <= columns; at += FLOAT_VECTORS * FLOATS)
        multiply_float_tile(left, depth, right + at, columns, outputs + at, FLOAT_VECTORS);
    for (; at + 2 * FLOATS <= columns; at += 2 * FLOATS) multiply_float_tile(left, depth, right + at, columns, outputs + at, 2);
    if (at < columns) multiply_float_tile(left, depth, right + at, columns, outputs + at, 1);
}

/* Turns one query's scores into softmax's numerators, and returns their sum. */
INLINED float exponentiate(float *restrict scores, size_t count, size_t padded, float scale, const float *restrict mask) {
    Floats largest = (Floats){0} - INFINITY, sums = {0};
    for (size_t i = 0; i < padded; i += FLOATS) {
        Floats vector = load_floats(scores + i) * scale;
        if (mask) vector += load_floats(mask + i);
        vector = choose(lane_numbers() < (int32_t)count - (int32_t)i, vector, (Floats){0} - INFINITY);
        store_floats(scores + i, vector);
        largest = larger(vector, largest);
    }
    const float top = lane_max(largest);
    for (size_t i = 0; i < padded; i += WIDEST_REGISTER)
        for (int lane = 0; lane < WIDEST_REGISTER; lane++) scores[i + lane] = exp_nonpositive(scores[i + lane] - top);
    for (size_t i = 0; i < padded; i += FLOATS) sums += load_floats(scores + i);
    return lane_sum(sums);
}

/* FLOATS rows of FLOATS numbers, by swapping ever smaller blocks across the diagonal. */
INLINED void transpose(Floats rows[FLOATS]) {
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2) {
        const Integers upper = (lane_numbers() & distance) != 0;
        UNROLLED for (int row = 0; row < FLOATS; row++)
            if (!(row & distance)) {
                const Floats a = rows[row], b = rows[row + distance];
                rows[row] = choose(upper, swap_lanes(b, distance), a);
                rows[row + distance] = choose(upper, b, swap_lanes(a, distance));
            }
    }
}

/* A head's rows may be read to the end of a register: slots are padded. What lies beyond `width` is never used. */
static void attend(const Head *head) {
    const size_t count = head->key_count, width = head->width;
    const size_t padded_count = round_up(count, WIDEST_REGISTER), padded_width = round_up(width, WIDEST_REGISTER);
    float *restrict keys = head->scratch;                           /* (padded_width, padded_count) */
    float *restrict values = keys + padded_width * padded_count;    /* (count, padded_width) */
    float *restrict scores = values + padded_width * padded_count;  /* (QUERY_ROWS, padded_count) */
    float *restrict outputs = scores + QUERY_ROWS * padded_count;   /* (QUERY_ROWS, padded_width) */

    for (size_t key = 0; key < padded_count; key += FLOATS)
        for (size_t at = 0; at < width; at += FLOATS) {
            Floats block[FLOATS];
            UNROLLED for (size_t i = 0; i < FLOATS; i++)
                block[i] = load_floats(head->keys + (key + i < count ? key + i : 0) * head->stride + at);
            transpose(block);
            UNROLLED for (size_t i = 0; i < FLOATS; i++) store_floats(keys + (at + i) * padded_count + key, block[i]);
        }
    for (size_t key = 0; key < count; key++)
        for (size_t at = 0; at < padded_width; at += FLOATS)
            store_floats(values + key * padded_width + at, load_floats(head->values + key * head->stride + at));

    for (size_t first = 0; first < head->query_count; first += QUERY_ROWS) {
        const size_t rows = head->query_count - first < QUERY_ROWS ? head->query_count - first : QUERY_ROWS;
        const float *left[QUERY_ROWS];
        float sums[QUERY_ROWS];
        for (size_t row = 0; row < QUERY_ROWS; row++) left[row] = head->queries + (first + (row < rows ? row : 0)) * head->stride;
        multiply_floats(left, width, keys, padded_count, scores);
        for (size_t row = 0; row < rows; row++)
            sums[row] = exponentiate(scores + row * padded_count, count, padded_count, head->scale,
                                     head->mask ? head->mask + (first + row) * head->mask_stride : NULL);
        for (size_t row = 0; row < QUERY_ROWS; row++) left[row] = scores + (row < rows ? row : 0) * padded_count;
        multiply_floats(left, count, values, padded_width, outputs);
        for (size_t row = 0; row < rows; row++) {
            float *restrict to = head->outputs + (first + row) * head->stride;
            const float factor = 1 / sums[row];
            for (size_t i = 0; i < width; i++) to[i] = outputs[row * padded_width + i] * factor;
        }
    }
}

/* The including file defines `multiply_tile` after this. A constant number of rows keeps the sums in registers. */
INLINED void multiply_tile(const Panel *panel, const RoundedBlock *blocks, float *totals, uintptr_t ahead, const int rows);

/* Tiles of nearly equal height: a last tile of one row would be bound by the latency of its additions. */
static void multiply_panel(const Panel *panel) {
    uintptr_t ahead = panel->ahead;
    for (size_t done = 0, tiles = (panel->rows + TILE_ROWS - 1) / TILE_ROWS; tiles; tiles--) {
        const size_t left = panel->rows - done, rows = left > (TILE_ROWS - 1) * tiles ? TILE_ROWS : (left + tiles - 1) / tiles;
        const RoundedBlock *blocks = panel->blocks + done;
        float *totals = panel->totals + done * STRIP_COLUMNS;
        switch (rows) {
        case 1: multiply_tile(panel, blocks, totals, ahead, 1); break;
        case 2: multiply_tile(panel, blocks, totals, ahead, 2); break;
        case 3: multiply_tile(panel, blocks, totals, ahead, 3); break;
        case 4: multiply_tile(panel, blocks, totals, ahead, 4); break;
        case 5: multiply_tile(panel, blocks, totals, ahead, 5); break;
        default: multiply_tile(panel, blocks, totals, ahead, TILE_ROWS);
        }
        done += rows, ahead += panel->depth * panel->prefetch_stride;
    }
}

INLINED void add_to_totals(const Panel *panel, float *totals, Integers sums, float step) {
    const Floats before = panel->first ? (Floats){0} : load_floats(totals);
    store_floats(totals, before + __builtin_convertvector(sums, Floats) * step);
}

INLINED void prefetch(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }

INLINED int32_t four_digits(const RoundedBlock *block, size_t at) {
    int32_t four;
    memcpy(&four, block->digits + at, sizeof four);
    return four;
}

#define REGION_PATH {round_block, unpack_panel, multiply_panel, finish_strip, apply, add, multiply, turn_heads, normalize_layer, attend}
