/* What the drivers of cross_build.py share. SET is the instruction set to run. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void *read_bytes(size_t count) {
    void *bytes = aligned_alloc(64, count / 64 * 64 + 64);
    if (fread(bytes, 1, count, stdin) != count) exit(1);
    return bytes;
}
