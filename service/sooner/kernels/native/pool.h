/* The thread pool of every operation. A call acquires helper threads, runs any number of parallel loops on them, and
 * releases them. Helpers spin between those loops and sleep between calls. Several threads may hold helpers at once. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

typedef void (*Task)(void *context, size_t index);

/* Caps the threads of the calling thread's later calls. */
void pool_limit(size_t threads);
/* While one call holds helpers, another gets them only if the threads of all fit on this many cores. */
void pool_set_cores(size_t cores);

/* Returns how many threads the call has, itself included: from 1 to `threads`. */
size_t pool_acquire(size_t threads);
/* Runs task(context, index) for each index below `count`, highest first, on the caller and the helpers that it holds,
 * if any. A task may not use the pool itself. */
void pool_run(Task task, void *context, size_t count);
/* Does nothing if the caller holds no helpers. */
void pool_release(void);
