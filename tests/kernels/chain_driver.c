#include "chain/chain.h"
#include "chain/product.h"
#include "driver.h"

static void write_sums(const Layer *layer, size_t rows) {
    const size_t stride = stride_for(layer->inputs + layer->outputs);
    int8_t *factors = malloc(rows * stride);
    int32_t *sums = aligned_alloc(LINE_BYTES, rows * stride * sizeof *sums);
    for (size_t row = 0; row < rows; row++) memcpy(factors + row * stride, read_bytes(layer->inputs), layer->inputs);
    multiply(&(Product){KERNELS_FOR(chain, SET), true, layer->two_bits, layer->packed, layer->inputs, layer->outputs, rows, factors, sums,
                        malloc(rows * stride * sizeof(uint32_t)), NULL, stride, 1});
    for (size_t row = 0; row < rows; row++) fwrite(sums + row * stride, sizeof *sums, layer->outputs, stdout);
}

int main(void) {
    for (uint32_t sizes[4]; fread(sizes, sizeof sizes, 1, stdin);) {
        const size_t rows = sizes[0], inputs = sizes[1], outputs = sizes[2], result_bytes = 4 * rows * outputs;
        Layer layer = {.inputs = inputs, .outputs = outputs, .planes = sizes[3] / 2, .two_bits = sizes[3] == 2};
        layer.weights = read_bytes(4 * inputs * outputs);
        layer.bias = read_bytes(4 * outputs);
        layer.packed = read_bytes(layer.planes * inputs * plane_columns(outputs, layer.two_bits) / 2);
        layer.steps = read_bytes(4 * layer.planes * outputs);
        layer.offsets = read_bytes(4 * layer.planes * outputs);
        layer.input_scales = read_bytes(4 * inputs);
        write_sums(&layer, rows);

        const Chain chain = {KERNELS_FOR(chain, SET), &layer, 1, SOFTMAX, 1};
        Pass pass = {rows, read_bytes(4 * rows * inputs), 0, 0, malloc(4 * rows * carry_width(&chain)),
                     malloc(result_bytes), malloc(result_bytes), malloc(4 * rows)};
        for (size_t planes = 1; planes <= layer.planes + 1; pass.planes_before = planes++) {
            pass.planes = planes % (layer.planes + 1);
            run_chain(&chain, &pass);
            fwrite(pass.scores, 1, result_bytes, stdout);
        }
        fwrite(pass.outputs, 1, result_bytes, stdout);
    }
}
