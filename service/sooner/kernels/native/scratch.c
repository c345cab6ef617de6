#include "scratch.h"

#include <pthread.h>
#include <stdlib.h>

#include "cpu.h"

static pthread_key_t key;
static bool has_key;

static void make_key(void) { has_key = !pthread_key_create(&key, free); }

void *thread_scratch(size_t bytes) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, make_key);
    if (!has_key) return NULL;
    size_t *block = pthread_getspecific(key); /* its first line holds its size */
#ifdef __SANITIZE_ADDRESS__
    if (block && *block != bytes) *block = 0; /* room to spare would hide an overrun */
#endif
    if (!block || *block < bytes) {
        free(block);
        block = aligned_alloc(LINE_BYTES, (bytes + 2 * LINE_BYTES - 1) / LINE_BYTES * LINE_BYTES);
        pthread_setspecific(key, block);
        if (!block) return NULL;
        *block = bytes;
    }
    return (char *)block + LINE_BYTES;
}
