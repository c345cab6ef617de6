/* Rotating a block of activations, and rounding it to bytes. */
#include "vectors.h"

INLINED void rotate_inside(Floats *vectors, const int count) {
    UNROLLED for (int distance = 1; distance < FLOATS; distance *= 2) {
        const Floats signs = choose((lane_numbers() & distance) != 0, broadcast(-1), broadcast(1));
        UNROLLED for (int v = 0; v < count; v++) vectors[v] = fused(vectors[v], signs, swap_lanes(vectors[v], distance));
    }
}

INLINED void rotate_between(Floats *vectors, const int count) {
    UNROLLED for (int distance = 1; distance < count; distance *= 2)
        UNROLLED for (int v = 0; v < count; v++)
            if (!(v & distance)) {
                const Floats a = vectors[v], b = vectors[v + distance];
                vectors[v] = a + b, vectors[v + distance] = a - b;
            }
}

/* The Walsh-Hadamard transform of (values − shifts) · scales, by butterflies inside each register and then between them.
 * It takes two sweeps, so that each fits in the registers. */
INLINED void rotate(const float *values, const float *shifts, const float *scales, Floats *rotated, const int count) {
    enum { HELD = 4 * FLOAT_VECTORS }; /* half of the registers */
    const int run = count < HELD ? count : HELD, runs = count / run;
    for (int first = 0; first < count; first += run) {
        Floats vectors[HELD];
        UNROLLED for (int v = 0; v < run; v++) {
            const int at = (first + v) * FLOATS;
            vectors[v] = (load_floats(values + at) - load_floats(shifts + at)) * load_floats(scales + at);
        }
        rotate_inside(vectors, run);
        rotate_between(vectors, run);
        UNROLLED for (int v = 0; v < run; v++) rotated[first + v] = vectors[v];
    }
    UNROLLED for (int first = 0; first < run; first++) {
        Floats vectors[HELD];
        UNROLLED for (int v = 0; v < runs; v++) vectors[v] = rotated[first + v * run];
        rotate_between(vectors, runs);
        UNROLLED for (int v = 0; v < runs; v++) rotated[first + v * run] = vectors[v];
    }
}

/* What sets a block's step, before the lanes of a register are combined. */
typedef struct {
    Floats largest;                           /* magnitudes */
    Floats squares[MAX_DEPTH / GROUP_DEPTH];  /* of each group */
} Sizes;

/* Squares are summed in 16 places at any register width, so that every instruction set gives the same bits. */
INLINED Sizes sizes_of(const Floats *vectors, const int depth) {
    enum { PARTS = WIDEST_REGISTER / FLOATS };
    const int count = (depth < GROUP_DEPTH ? depth : GROUP_DEPTH) / FLOATS;
    Sizes sizes = {0};
    Floats largest[4];
    UNROLLED for (int v = 0; v < depth / FLOATS; v++)
        largest[v % 4] = v < 4 ? magnitudes(vectors[v]) : larger(magnitudes(vectors[v]), largest[v % 4]);
    sizes.largest = larger(larger(largest[3], largest[2]), larger(largest[1], largest[0]));
    UNROLLED for (int group = 0; group * GROUP_DEPTH < depth; group++, vectors += count) {
        Floats squares[PARTS];
        UNROLLED for (int v = 0; v < PARTS; v++) squares[v] = vectors[v] * vectors[v];
        UNROLLED for (int v = PARTS; v < count; v++) squares[v % PARTS] += vectors[v] * vectors[v];
        UNROLLED for (int half = PARTS / 2; half; half /= 2)
            UNROLLED for (int part = 0; part < half; part++) squares[part] += squares[part + half];
        sizes.squares[group] = squares[0];
    }
    return sizes;
}

/* Elements 0 and 2 of the result are the sums over the two 16-bit lanes of path.h. */
#define SUM_BY_LANE(vector)                                             \
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2)   \
        if (distance != 2) vector += (__typeof__(vector))swap_lanes((Floats)vector, distance)

/* The least step that keeps the digits within the limits of path.h. It is 0 for a block of zeros, and NaN if not finite. */
INLINED float step_for(Sizes sizes, const int depth, int bits) {
    UNROLLED for (int group = 0; group * GROUP_DEPTH < depth; group++) SUM_BY_LANE(sizes.squares[group]);
    const Floats both = sizes.squares[0] + sizes.squares[1], longer = larger(sizes.squares[0], sizes.squares[1]);
    const float largest = lane_max(sizes.largest), block_square = both[0] + both[2];
    if (isnan(block_square) || largest > 1e37f) return NAN;
    if (largest < 1e-30f) return 0;
    const float step = largest * (1 / TOP_ACTIVATION);
    if (bits == 8) return step;
    const float square = bits == 4 ? block_square : at_least(longer[0], longer[2]);
    const bool square_fits = largest > 1e-17f && largest < 1e17f; /* in float32; if not, a bound stands in for the norm */
    const float norm = square_fits ? sqrtf(square) : largest * (bits == 4 ? 16 : 8);
    return at_least(step, norm * (bits == 4 ? 1 / NORM_LIMIT : 1 / LANE_NORM_LIMIT));
}

INLINED void store_digits(const Floats *rotated, const int depth, float factor, RoundedBlock *restrict block) {
    const int group = depth < GROUP_DEPTH ? depth : GROUP_DEPTH;
    int32_t total = 0;
    UNROLLED for (int start = 0; start < depth; start += group) {
        Integers sums = {0};
        UNROLLED for (int at = start; at < start + group; at += 4 * FLOATS) {
            Integers digits[4];
            UNROLLED for (int v = 0; v < 4; v++) digits[v] = nearest_integers(rotated[at / FLOATS + v] * factor);
            sums += (digits[0] + digits[1]) + (digits[2] + digits[3]);
            store_bytes(block->digits + at, digits);
        }
        SUM_BY_LANE(sums);
        total += sums[0] + sums[2];
        UNROLLED for (int lane = 0; lane < 2; lane++) block->lane_starts[start / GROUP_DEPTH][lane] = (int16_t)(-64 * sums[2 * lane]);
    }
    block->total = total;
}

/* Each stage is done for all rows before the next: one row alone would wait for its sums, root and division. */
INLINED void round_blocks_of(float *const *values, size_t rows, size_t at, const float *shifts, const float *scales, const int depth,
                             int bits, RoundedBlock *restrict blocks) {
    Floats rotated[ROWS_AT_ONCE][MAX_DEPTH / FLOATS];
    Sizes sizes[ROWS_AT_ONCE];
    float factors[ROWS_AT_ONCE];
    for (size_t row = 0; row < rows; row++) {
        rotate(values[row] + at, shifts + at, scales + at, rotated[row], depth / FLOATS);
        sizes[row] = sizes_of(rotated[row], depth);
    }
    for (size_t row = 0; row < rows; row++) {
        blocks[row].step = step_for(sizes[row], depth, bits);
        factors[row] = 1 / blocks[row].step;
    }
    for (size_t row = 0; row < rows; row++) {
        if (blocks[row].step > 0) store_digits(rotated[row], depth, factors[row], blocks + row);
        else blocks[row] = (RoundedBlock){.step = blocks[row].step};
    }
}

static void round_blocks(float *const *values, size_t rows, size_t at, const float *shifts, const float *scales, size_t depth, int bits,
                         RoundedBlock *blocks) {
    if (depth == MAX_DEPTH) round_blocks_of(values, rows, at, shifts, scales, MAX_DEPTH, bits, blocks);
    else if (depth == MIN_DEPTH) round_blocks_of(values, rows, at, shifts, scales, MIN_DEPTH, bits, blocks);
    else round_blocks_of(values, rows, at, shifts, scales, 128, bits, blocks);
}
