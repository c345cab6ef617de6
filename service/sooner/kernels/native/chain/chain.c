#include "chain.h"

#include <math.h>
#include <stdatomic.h>
#include <string.h>

#include "pool.h"
#include "product.h"
#include "scratch.h"

/* Below this many weights times rows, a call ends before a sleeping helper is awake. */
#define PARALLEL_MIN_WORK 4000000
/* From this many rows for each thread, threads split the rows, and need not synchronise after each layer. */
#define ROWS_PER_THREAD 16
/* From this many weights, a layer's first plane leaves its smallest activations to the next resolution. */
#define PRUNE_MIN_WEIGHTS (1 << 20)
#define SCRATCH_BYTES (8 << 20)

typedef struct {
    const Chain *chain;
    const Pass *pass;
    size_t stride, carry_width, batch, threads;
    atomic_bool out_of_memory;
} Run;

/* Up to MAX_BATCH rows on their way through the layers. */
typedef struct {
    const Run *run;
    size_t rows;
    float *values, *scaled; /* (rows, stride): the activations, and those times the input scales */
    float *spare_input;     /* (stride,): stands in for a plane's past input where the carry does not keep it */
    int32_t *sums;          /* (rows, stride) */
    int32_t *partial_sums;  /* (threads - 1, stride) */
    uint32_t *nonzero;      /* (rows, stride): the indices of the inputs that are not zero */
    int8_t *digits;         /* (rows, stride): the rounded activations */
    float *carry;           /* (rows, carry_width), from the next layer's part on */
    float *noise;           /* (rows,): the norm of the first layered product's input */
    bool measured;
} Batch;

static size_t planes_in_use(const Layer *layer, size_t planes) {
    if (!planes) return 0;
    return planes + layer->lead < layer->planes ? planes + layer->lead : layer->planes;
}

/* A plane that joins at the last resolution is never updated, so its input is not kept. */
static size_t planes_kept(const Layer *layer) { return planes_in_use(layer, layer->planes - 1); }

static size_t layer_carry_width(const Layer *layer) {
    return layer->planes ? layer->outputs + planes_kept(layer) * layer->inputs : 0;
}

size_t carry_width(const Chain *chain) {
    size_t width = 1; /* a row starts with the number of planes that it has seen */
    for (size_t i = 0; i < chain->layer_count; i++) width += layer_carry_width(&chain->layers[i]);
    return width;
}

static void multiply_batch(const Batch *batch, const Layer *layer, const uint8_t *plane) {
    const Run *run = batch->run;
    multiply(&(Product){
        .path = run->chain->path,
        .packed = plane != NULL,
        .two_bits = plane && layer->two_bits,
        .matrix = plane ? plane : (const uint8_t *)layer->weights,
        .inputs = layer->inputs,
        .outputs = layer->outputs,
        .batch = batch->rows,
        .factors = plane ? (void *)batch->digits : (void *)batch->values,
        .sums = batch->sums,
        .nonzero = batch->nonzero,
        .partial_sums = batch->partial_sums,
        .stride = run->stride,
        .threads = run->threads,
    });
}

static void run_float_layer(const Batch *batch, const Layer *layer) {
    multiply_batch(batch, layer, NULL);
    for (size_t row = 0; row < batch->rows; row++) {
        float *values = batch->values + row * batch->run->stride;
        memcpy(values, batch->sums + row * batch->run->stride, layer->outputs * sizeof(float));
        batch->run->chain->path->floats->apply(ADD, layer->bias, values, layer->outputs);
    }
}

static void add_plane(const Batch *batch, const Layer *layer, size_t plane) {
    const Run *run = batch->run;
    const FloatOperations *floats = run->chain->path->floats;
    const size_t inputs = layer->inputs, outputs = layer->outputs, stride = run->stride;
    const bool pruning = planes_in_use(layer, run->pass->planes) == 1 && inputs * outputs >= PRUNE_MIN_WEIGHTS;
    Rounding roundings[MAX_BATCH];
    for (size_t row = 0; row < batch->rows; row++) {
        const bool kept = batch->carry && plane < planes_kept(layer);
        float *used = kept ? batch->carry + row * run->carry_width + outputs + plane * inputs : batch->spare_input;
        if (!kept || plane >= planes_in_use(layer, run->pass->planes_before)) memset(used, 0, inputs * sizeof *used);
        roundings[row] =
            floats->round_change(batch->scaled + row * stride, used, batch->digits + row * stride, inputs, pruning);
    }
    multiply_batch(batch, layer, layer->packed + plane * inputs * (plane_columns(outputs, layer->two_bits) / 2));
    for (size_t row = 0; row < batch->rows; row++)
        floats->add_sums(batch->sums + row * stride, roundings[row], layer->steps + plane * outputs,
                         layer->offsets + plane * outputs, batch->values + row * stride, outputs);
}

static void run_layered(Batch *batch, const Layer *layer) {
    const Run *run = batch->run;
    const size_t total_bytes = layer->outputs * sizeof(float);
    for (size_t row = 0; row < batch->rows; row++) {
        float *values = batch->values + row * run->stride;
        const float length = run->chain->path->floats->scale_and_measure(values, layer->input_scales,
                                                                        batch->scaled + row * run->stride, layer->inputs);
        if (!batch->measured) batch->noise[row] = length;
        memcpy(values, run->pass->planes_before ? batch->carry + row * run->carry_width : layer->bias, total_bytes);
    }
    batch->measured = true;
    for (size_t plane = 0; plane < planes_in_use(layer, run->pass->planes); plane++) add_plane(batch, layer, plane);
    if (!batch->carry) return;
    for (size_t row = 0; row < batch->rows; row++)
        memcpy(batch->carry + row * run->carry_width, batch->values + row * run->stride, total_bytes);
    batch->carry += layer_carry_width(layer);
}

static void run_layers(Batch *batch, size_t first) {
    const Chain *chain = batch->run->chain;
    const Pass *pass = batch->run->pass;
    const size_t stride = batch->run->stride;
    const size_t inputs = chain->layers[0].inputs, outputs = chain->layers[chain->layer_count - 1].outputs;
    for (size_t row = 0; row < batch->rows; row++) {
        memcpy(batch->values + row * stride, pass->inputs + (first + row) * inputs, inputs * sizeof(float));
        batch->noise[row] = 1;
        if (pass->carry) pass->carry[(first + row) * batch->run->carry_width] = (float)pass->planes;
    }
    for (const Layer *layer = chain->layers; layer < chain->layers + chain->layer_count; layer++) {
        if (layer->planes && pass->planes) run_layered(batch, layer);
        else if (layer->weights) run_float_layer(batch, layer);
        else
            for (size_t row = 0; row < batch->rows; row++)
                chain->path->floats->apply(layer->function, layer->operand, batch->values + row * stride, layer->outputs);
    }
    for (size_t row = 0; row < batch->rows; row++) {
        float *values = batch->values + row * stride;
        memcpy(pass->scores + (first + row) * outputs, values, outputs * sizeof(float));
        chain->path->floats->apply(chain->link, NULL, values, outputs);
        memcpy(pass->outputs + (first + row) * outputs, values, outputs * sizeof(float));
    }
}

static void run_batch(void *context, size_t index) {
    Run *run = context;
    const size_t first = index * run->batch, left = run->pass->rows - first;
    const size_t rows = left < run->batch ? left : run->batch, cells = rows * run->stride;
    float *scratch = thread_scratch((5 * cells + run->threads * run->stride) * sizeof(float));
    if (!scratch) {
        run->out_of_memory = true;
        return;
    }
    Batch batch = {
        .run = run,
        .rows = rows,
        .values = scratch,
        .scaled = scratch + cells,
        .sums = (int32_t *)(scratch + 2 * cells),
        .nonzero = (uint32_t *)(scratch + 3 * cells),
        .digits = (int8_t *)(scratch + 4 * cells),
        .spare_input = scratch + 5 * cells,
        .partial_sums = (int32_t *)(scratch + 5 * cells + run->stride),
        .carry = run->pass->carry ? run->pass->carry + first * run->carry_width + 1 : NULL,
        .noise = run->pass->noise + first,
    };
    run_layers(&batch, first);
}

static size_t divide_up(size_t total, size_t parts) { return (total + parts - 1) / parts; }

bool run_chain(const Chain *chain, const Pass *pass) {
    if (!pass->rows) return true;
    size_t widest = chain->layers[0].inputs, weights = 0;
    for (const Layer *layer = chain->layers; layer < chain->layers + chain->layer_count; layer++) {
        if (layer->outputs > widest) widest = layer->outputs;
        if (layer->weights) weights += layer->inputs * layer->outputs;
    }
    Run run = {.chain = chain, .pass = pass, .stride = stride_for(widest), .carry_width = carry_width(chain)};

    const size_t threads = pool_acquire(weights * pass->rows >= PARALLEL_MIN_WORK ? chain->threads : 1);
    const bool by_rows = threads > 1 && pass->planes && pass->rows >= ROWS_PER_THREAD * threads;
    const size_t fitting = SCRATCH_BYTES / (5 * sizeof(float) * run.stride) + 1, sharers = by_rows ? threads : 1;
    const size_t rounds = divide_up(pass->rows, sharers * (fitting < MAX_BATCH ? fitting : MAX_BATCH));
    run.batch = divide_up(pass->rows, rounds * sharers);
    run.threads = by_rows ? 1 : threads;

    const size_t batches = divide_up(pass->rows, run.batch);
    if (by_rows) pool_run(run_batch, &run, batches);
    else
        for (size_t index = 0; index < batches; index++) run_batch(&run, index);
    pool_release();
    return !run.out_of_memory;
}
