/* Helper threads for one call at a time. They spin between the layers of that call, and sleep once it has ended. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

typedef void (*Task)(void *context, size_t index);

/* Wakes up to `threads` − 1 helpers. False if another call has them. */
bool pool_acquire(size_t threads);
/* Runs task(context, 0..count) on the caller and on whichever helpers are awake. */
void pool_run(Task task, void *context, size_t count);
void pool_release(void);
