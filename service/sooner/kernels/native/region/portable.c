/* Any CPU: the compiler maps its generic vectors to whatever the baseline instruction set has. */
#include <string.h>

#include "path.h"

typedef float Floats __attribute__((vector_size(16)));
typedef int32_t Integers __attribute__((vector_size(sizeof(Floats))));
typedef uint32_t Words __attribute__((vector_size(sizeof(Floats))));
#define FLOATS 4
#define FLOAT_VECTORS 2
static inline Floats fused(Floats a, Floats b, Floats c) { return a * b + c; }
static inline float fused_one(float a, float b, float c) { return a * b + c; }
static inline Floats larger(Floats a, Floats b) { return (Floats)(((a > b) & (Integers)a) | (~(a > b) & (Integers)b)); }
static inline Floats smaller(Floats a, Floats b) { return (Floats)(((a < b) & (Integers)a) | (~(a < b) & (Integers)b)); }

static inline Floats swap_lanes(Floats x, int distance) {
    return distance == 1 ? (Floats){x[1], x[0], x[3], x[2]} : (Floats){x[2], x[3], x[0], x[1]};
}

/* Adding 1.5 · 2^23 leaves a whole number in the lowest bits. */
static inline Integers nearest_integers(Floats x) { return (Integers)(x + 12582912.0f) - 0x4b400000; }

static inline void store_bytes(int8_t *to, const Integers x[4]) {
    int32_t numbers[4 * FLOATS];
    memcpy(numbers, x, sizeof numbers);
    for (int i = 0; i < 4 * FLOATS; i++) to[i] = (int8_t)numbers[i];
}

#include "loops.h"

typedef int16_t Shorts __attribute__((vector_size(16)));
typedef uint16_t UnsignedShorts __attribute__((vector_size(16)));

#define DOT_VECTORS 1
#define DIGIT_SHIFT 0

INLINED Integers load_digits(const uint8_t *from) {
    Integers digits;
    memcpy(&digits, from, sizeof digits);
    return digits;
}

INLINED Integers add_halves(Shorts products) { return ((Integers)((Words)products << 16) >> 16) + ((Integers)products >> 16); }

/* A digit times an activation fits in 16 bits, where every CPU can multiply. */
INLINED Integers add_dots(Integers sums, Integers digits, Integers four) {
    const Shorts even = ((Shorts)digits & 255) * ((Shorts)((UnsignedShorts)four << 8) >> 8);
    const Shorts odd = (Shorts)((UnsignedShorts)digits >> 8) * ((Shorts)four >> 8);
    return sums + add_halves(even) + add_halves(odd);
}

#include "dot_tile.h"

const RegionPath region_portable = REGION_PATH;
