/* Activations and links, good to float32 rounding. Branch-free and without libm, so that the compiler vectorizes them. */
#include <math.h>
#include <string.h>

static inline int32_t bits_of(float value) {
    int32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

static inline float float_of(int32_t bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

/* Adding 1.5 · 2^23 leaves a whole number in the lowest bits. */
#define ROUNDER 12582912.0f
static inline float nearest(float value) { return (value + ROUNDER) - ROUNDER; }

/* e^x − 1 by its series, for |x| ≤ ln(2) / 2. */
static inline float small_exp_minus_one(float x) {
    float sum = 1.0f / 5040;
    sum = fused_one(sum, x, 1.0f / 720);
    sum = fused_one(sum, x, 1.0f / 120);
    sum = fused_one(sum, x, 1.0f / 24);
    sum = fused_one(sum, x, 1.0f / 6);
    sum = fused_one(sum, x, 0.5f);
    return fused_one(sum * x, x, x);
}

/* e^x for x ≤ 0. What would be subnormal is zero: subnormals slow every later product. */
static inline float exp_nonpositive(float x) {
    const float shifted = x * 1.44269504f + ROUNDER, halvings = shifted - ROUNDER;
    const float rest = (x - halvings * 0.693359375f) + halvings * 2.12194440e-4f; /* ln 2 in two parts */
    const float power = float_of((int32_t)(((uint32_t)bits_of(shifted) + 127u) << 23));
    const float result = (small_exp_minus_one(rest) + 1) * power;
    return x < -87 ? 0 : result;
}

static inline float expm1_nonpositive(float x) {
    const float near_zero = small_exp_minus_one(x), far = exp_nonpositive(x) - 1;
    return x > -0.34f ? near_zero : far;
}

static inline float sigmoid(float x) {
    const float tail = exp_nonpositive(-fabsf(x));
    return (x < 0 ? tail : 1) / (1 + tail);
}

static inline float hyperbolic_tangent(float x) {
    const float less_one = expm1_nonpositive(-2 * fabsf(x));
    return copysignf(less_one / (2 + less_one), x);
}

/* The normal distribution function, by formula 7.1.26 of Abramowitz and Stegun. */
static inline float normal_cdf(float x) {
    const float t = 1 / (1 + 0.3275911f * 0.70710678f * fabsf(x));
    const float series = t * (0.254829592f + t * (-0.284496736f + t * (1.421413741f + t * (-1.453152027f + t * 1.061405429f))));
    const float tail = 0.5f * series * exp_nonpositive(-0.5f * x * x);
    return x < 0 ? tail : 1 - tail;
}

#define EACH(expression)                       \
    for (size_t i = 0; i < count; i++) {       \
        const float x = values[i];             \
        values[i] = (expression);              \
    }

static void softmax(bool logarithm, float *restrict values, size_t count) {
    float largest = -INFINITY;
    double sum = 0;
    for (size_t i = 0; i < count; i++) largest = values[i] > largest ? values[i] : largest;
    if (logarithm) {
        for (size_t i = 0; i < count; i++) sum += exp_nonpositive(values[i] - largest);
        const float shift = (float)log(sum);
        EACH(x - largest - shift)
    } else {
        EACH(exp_nonpositive(x - largest))
        for (size_t i = 0; i < count; i++) sum += values[i];
        EACH(x / (float)sum)
    }
}

static inline float at_least(float x, float lowest) { return x < lowest ? lowest : x; }
static inline float at_most(float x, float highest) { return x > highest ? highest : x; }

static void apply(Function function, const float *restrict operand, float *restrict values, size_t count) {
    const float first = operand ? operand[0] : 0, second = function == CLIP ? operand[1] : 0;
    switch (function) {
    case ADD: EACH(x + operand[i]) break;
    case MULTIPLY: EACH(x * operand[i]) break;
    case DIVIDE: EACH(x / operand[i]) break;
    case RELU: EACH(at_least(x, 0)) break;
    case LEAKY_RELU: EACH(x < 0 ? first * x : x) break;
    case CLIP: EACH(at_most(at_least(x, first), second)) break;
    case ELU: EACH(x < 0 ? first * expm1_nonpositive(-fabsf(x)) : x) break;
    case SIGMOID: EACH(sigmoid(x)) break;
    case TANH: EACH(hyperbolic_tangent(x)) break;
    case GELU: EACH(x * normal_cdf(x)) break;
    case GELU_TANH: EACH(x * sigmoid(1.59576912f * (x + 0.044715f * x * x * x))) break;
    case SILU: EACH(x * sigmoid(x)) break;
    case SOFTMAX:
    case LOG_SOFTMAX: softmax(function == LOG_SOFTMAX, values, count); break;
    case IDENTITY: break;
    }
}
