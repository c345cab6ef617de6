#pragma once

#include <stddef.h>

/* Memory aligned to a cache line, which stays the calling thread's until its next call or its end. NULL if there is none.
 * Fresh memory for each batch would cost a page fault for every few thousand numbers. */
void *thread_scratch(size_t bytes);
