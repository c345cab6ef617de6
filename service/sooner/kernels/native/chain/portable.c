/* Any CPU: the compiler maps its generic vectors to whatever the baseline instruction set has. */
#include <string.h>

#include "path.h"

typedef int16_t Vector __attribute__((vector_size(16)));
typedef uint8_t EightBytes __attribute__((vector_size(8)));
#define LANES 1
#define DEPTH 1
#define VECTORS 4
#define CHUNK_BYTES 16

static inline Vector zero(void) { return (Vector){0}; }
static inline Vector broadcast(const int8_t *factors) { return zero() + (int16_t)factors[0]; }
static inline Vector multiply_add(Vector sums, Vector digits, Vector factors) { return sums + digits * factors; }

static inline void unpack(const uint8_t *const *rows, size_t at, Vector digits[VECTORS]) {
    for (int half = 0; half < 2; half++) {
        EightBytes bytes;
        memcpy(&bytes, rows[0] + at + 8 * half, sizeof bytes);
        const Vector wide = __builtin_convertvector(bytes, Vector);
        digits[half] = wide & 15;
        digits[2 + half] = wide >> 4;
    }
}

static inline void flush(int32_t *sums, const Vector partial[VECTORS]) {
    int16_t narrow[32];
    memcpy(narrow, partial, sizeof narrow);
    for (int column = 0; column < 32; column++) sums[column] += narrow[column];
}

typedef float Floats __attribute__((vector_size(16)));
#define FLOATS 4
static inline Floats fused(Floats a, float b, Floats c) { return a * b + c; }
static inline float fused_one(float a, float b, float c) { return a * b + c; }

#include "digit_loops.h"
#include "float_loops.h"

static const FloatOperations floats = FLOAT_OPERATIONS;
const Path chain_portable = {add_digit_group, sort_sums, &floats};
