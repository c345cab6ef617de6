#include "verdict.h"

#include <math.h>

/* Two float32 probabilities can differ by this much when their scores do not differ at all. */
#define PROBABILITY_ROUNDING 3e-7

/* The log odds of the highest class against all others together. No class is less sure, unless this one is unsure. */
static double top_log_odds(const float *scores, size_t classes, size_t top) {
    double others = 0;
    for (size_t i = 0; i < classes; i++) others += i == top ? 0 : expf(scores[i] - scores[top]);
    return -log(others);
}

/* How far a probability can move if its log odds, `log_odds` or more away from even, move by `bound` at most. */
static float probability_bar(double log_odds, double bound) {
    const double from = fmax(log_odds, bound / 2); /* the move is largest when it is centred on even */
    return (float)fmin(1 / (1 + exp(from - bound)) - 1 / (1 + exp(from)) + PROBABILITY_ROUNDING, 1);
}

Verdict judge_row(const Criteria *criteria, const float *scores, size_t groups, size_t classes, float noise) {
    bool finite = isfinite(noise);
    float clearance = INFINITY;
    double log_odds = INFINITY;
    for (size_t group = 0; classes && group < groups; group++, scores += classes) {
        size_t top = 0;
        float second = -INFINITY;
        for (size_t i = 0; i < classes; i++) {
            finite &= isfinite(scores[i]) != 0;
            if (scores[i] > scores[top]) second = scores[top], top = i;
            else if (i != top && scores[i] > second) second = scores[i];
            if (criteria->clearance == BY_THRESHOLD) clearance = fminf(clearance, fabsf(scores[i] - criteria->boundary));
            if (criteria->link == SIGMOID) log_odds = fmin(log_odds, fabsf(scores[i]));
        }
        if (criteria->clearance == BY_MARGIN) clearance = fminf(clearance, scores[top] - second);
        if (criteria->link == SOFTMAX) log_odds = fmin(log_odds, top_log_odds(scores, classes, top));
    }
    const bool probabilities = criteria->link == SIGMOID || criteria->link == SOFTMAX;
    if (!finite) return (Verdict){false, probabilities ? 1 : INFINITY};

    const float growth = fmaxf(1, noise / criteria->usual_noise), bound = growth * criteria->output_bound;
    const float error_bar = probabilities ? probability_bar(log_odds, bound) : bound;
    const bool clear = criteria->clearance == BY_NOTHING || clearance > growth * criteria->deciding_bound;
    return (Verdict){clear && error_bar <= criteria->tolerance, error_bar};
}

size_t top_class(const float *scores, size_t classes) {
    size_t top = 0;
    for (size_t i = 1; i < classes && !isnan(scores[top]); i++)
        if (!(scores[i] <= scores[top])) top = i;
    return top;
}
