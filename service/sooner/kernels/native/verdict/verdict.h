/* Which rows are settled, and their error bars. In NumPy this costs more than a small model's whole resolution. */
#pragma once

#include "chain/path.h"

typedef enum { BY_NOTHING, BY_MARGIN, BY_THRESHOLD } Clearance;

/* The bounds are for a row of usual noise or less, and grow in proportion for a noisier one. */
typedef struct {
    Function link;
    Clearance clearance; /* what must exceed `deciding_bound` */
    float boundary;      /* the threshold, as a score */
    float deciding_bound, output_bound, usual_noise, tolerance;
} Criteria;

typedef struct {
    bool settled;
    float error_bar; /* in the output's units */
} Verdict;

/* A row is `groups` decisions of `classes` scores each. One that is not finite is never settled. */
Verdict judge_row(const Criteria *criteria, const float *scores, size_t groups, size_t classes, float noise);

/* As argmax: the first of the highest scores, or the first NaN. */
size_t top_class(const float *scores, size_t classes);
