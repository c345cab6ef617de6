#include "digits/digits.h"
#include "driver.h"

int main(void) {
    for (uint32_t sizes[4]; fread(sizes, sizeof sizes, 1, stdin);) {
        const size_t rows = sizes[0];
        Band band = {.columns = sizes[1], .bits = (int)sizes[2], .vector_bits = (int)sizes[3]};
        const char *block = read_bytes(rows * digit_row_bytes(band.bits, band.columns));
        band.vector = read_bytes(band.columns * sizes[3] / 8);
        uint64_t sums[rows];
        multiply_digits(SET, band, block, rows, sums, "", 1);
        fwrite(sums, sizeof sums, 1, stdout);
    }
}
