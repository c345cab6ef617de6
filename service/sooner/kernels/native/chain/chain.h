/* A whole resolution of a chain of layers, in one call.
 *
 * A layered product keeps its running totals, and for each plane the input that the plane has been multiplied with so
 * far. A resolution multiplies every plane in use by what its input has gained, rounded to a byte. For earlier planes
 * that is Algorithm 2's A·Δs; a new plane has seen nothing, so it gets ΔA·(s + Δs). No rounding is lost for good: what
 * one resolution leaves over is part of the next one's change.
 */
#pragma once

#include "path.h"

typedef struct {
    size_t inputs, outputs;
    const float *weights, *bias; /* (inputs, outputs), (outputs,). No weights: an elementwise layer */
    size_t planes;               /* none: float32 at every resolution */
    size_t lead;                 /* how many more planes it uses than the chain's resolution has */
    bool two_bits;
    const uint8_t *packed;        /* (planes, inputs, plane_columns / 2) */
    const float *steps, *offsets; /* (planes, outputs) */
    const float *input_scales;    /* (inputs,) */
    Function function;
    const float *operand;         /* (operand_count,) */
} Layer;

typedef struct {
    const Path *path;
    const Layer *layers;
    size_t layer_count;
    Function link;
    size_t threads;
} Chain;

typedef struct {
    size_t rows;
    const float *inputs;          /* (rows, inputs of the first layer) */
    size_t planes_before, planes; /* no planes: exact */
    float *carry;                 /* (rows, carry_width); may be NULL if there are no planes before */
    float *scores, *outputs;      /* (rows, outputs of the last layer): before and after the link */
    float *noise;                 /* (rows,) */
} Pass;

size_t carry_width(const Chain *chain);
/* False if memory ran out. */
bool run_chain(const Chain *chain, const Pass *pass);
