/* The operations on one token's row. Rows are padded to whole registers. */
#include "vectors.h"

/* x · Φ(x) = max(x, 0) − |x| · Φ(−|x|), and Φ(−|x|) is a polynomial to the eighth power. The error is under 2e-6, far
 * below that of a plane, and it needs neither a division nor an exponential. */
INLINED Floats quick_gelu(Floats x) {
    static const float root_of_tail[] = {-0.000189715582f, 0.00193154272f, -0.00109033943f, -0.0317358605f, -0.0914893535f, 0.917004837f};
    const Floats size = smaller(magnitudes(x), broadcast(5.5f));
    Floats tail = polynomial(size, root_of_tail, 6);
    UNROLLED for (int squarings = 0; squarings < 3; squarings++) tail *= tail;
    return fused(-size, tail, larger((Floats){0}, x));
}

static void apply_to_row(Function function, const float *operand, float *values, size_t count) {
    if (function != GELU) {
        apply(function, operand, values, count);
        return;
    }
    for (size_t i = 0; i < count; i += 4 * FLOATS)
        UNROLLED for (int v = 0; v < 4; v++) store_floats(values + i + v * FLOATS, quick_gelu(load_floats(values + i + v * FLOATS)));
}

static void add(const float *first, const float *second, float *sums, size_t count) {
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
