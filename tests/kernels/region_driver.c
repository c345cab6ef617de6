/* Each case is one sequence through a rotated product; its result then goes through layer norm, GELU and attention. */
#include "driver.h"
#include "region/region.h"

int main(void) {
    for (uint32_t sizes[5]; fread(sizes, sizeof sizes, 1, stdin);) {
        const size_t tokens = sizes[0], inputs = sizes[1], outputs = sizes[2], bits = sizes[3], heads = sizes[4];
        const size_t depth = round_up(inputs, MIN_DEPTH), columns = round_up(outputs, STRIP_COLUMNS);
        RotatedPlane plane = {.bits = (int)bits, .digits = read_bytes(columns / STRIP_COLUMNS * depth * strip_bytes((int)bits))};
        plane.shifts = read_bytes(4 * depth), plane.scales = read_bytes(4 * depth);
        plane.steps = read_bytes(4 * columns), plane.bias = read_bytes(4 * columns);
        float *x = read_bytes(4 * tokens * inputs), *gain = read_bytes(4 * outputs), noise;

        Slot slots[4] = {{inputs, false, 0}};
        for (size_t i = 1; i < 4; i++) slots[i] = (Slot){outputs, false, slot_stride(inputs) + (i - 1) * slot_stride(outputs)};
        const Operation operations[] = {
            {PRODUCT, slots + 1, {slots}, .product = plane},
            {LAYER_NORM, slots + 2, {slots + 1}, .layer_norm = {gain, gain, 1e-5f}},
            {ELEMENTWISE, slots + 2, {slots + 2}, .elementwise = {GELU, NULL}},
            {ATTENTION, slots + 3, {slots + 2, slots + 2, slots + 2}, .attention = {heads, 0.25f, -1}},
        };
        const Port in = {slots, x}, out[] = {{slots + 1, malloc(4 * tokens * outputs)}, {slots + 3, malloc(4 * tokens * outputs)}};
        const int64_t length = (int64_t)tokens;
        run_region(&(Region){KERNELS_FOR(region, SET), operations, 4, slots[3].offset + slot_stride(outputs), 1},
                   &(RegionPass){1, tokens, &length, &in, out, 1, 2, NULL, &noise});
        for (int i = 0; i < 2; i++) fwrite(out[i].values, 4, tokens * outputs, stdout);
    }
}
