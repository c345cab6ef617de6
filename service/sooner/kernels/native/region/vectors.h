/* Helpers on whole registers. The including file defines:
 *   Floats, FLOATS     a register, and how many numbers it holds
 *   Integers, Words    the same register as signed and as unsigned whole numbers
 *   FLOAT_VECTORS      how many registers wide a tile of QUERY_ROWS rows may be
 *   swap_lanes         lane i takes the value of lane i ^ distance
 *   fused, fused_one   a · b + c
 *   larger, smaller    of two registers, lane by lane; the second if either is NaN
 *   nearest_integers   rounds to the nearest, and ties to even
 *   store_bytes        four registers of whole numbers, each of which fits a byte
 */
#pragma once

#include "chain/functions.h"

INLINED Floats load_floats(const void *from) {
    Floats values;
    memcpy(&values, from, sizeof values);
    return values;
}

INLINED void store_floats(void *to, Floats values) { memcpy(to, &values, sizeof values); }

INLINED Floats broadcast(float value) { return value - (Floats){0}; }

INLINED Integers lane_numbers(void) {
    static const int32_t numbers[WIDEST_REGISTER] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    Integers lanes;
    memcpy(&lanes, numbers, sizeof lanes);
    return lanes;
}

INLINED Floats choose(Integers first, Floats a, Floats b) { return (Floats)((first & (Integers)a) | (~first & (Integers)b)); }

INLINED Floats magnitudes(Floats values) { return (Floats)((Integers)values & INT32_MAX); }

INLINED float lane_sum(Floats values) {
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2) values += swap_lanes(values, distance);
    return values[0];
}

INLINED float lane_max(Floats values) {
    UNROLLED for (int distance = FLOATS / 2; distance; distance /= 2) values = larger(values, swap_lanes(values, distance));
    return values[0];
}

/* Horner's rule. The highest power's coefficient comes first. */
INLINED Floats polynomial(Floats x, const float *coefficients, const int count) {
    Floats sum = broadcast(coefficients[0]);
    UNROLLED for (int i = 1; i < count; i++) sum = fused(sum, x, broadcast(coefficients[i]));
    return sum;
}
