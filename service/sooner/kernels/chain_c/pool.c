#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>

static struct {
    pthread_mutex_t lock;
    pthread_cond_t wake;
    size_t started;
    atomic_size_t wanted; /* helpers with a lower number stay awake */
    atomic_bool taken;
    Task task;
    void *context;
    atomic_size_t unclaimed, unfinished;
} pool = {.lock = PTHREAD_MUTEX_INITIALIZER, .wake = PTHREAD_COND_INITIALIZER};

static void relax(unsigned *spins) {
    if (++*spins % 64 == 0) sched_yield(); /* the thread that we wait for may need this very core */
#if defined(__x86_64__)
    __builtin_ia32_pause();
#endif
}

static bool run_one_task(void) {
    size_t left = atomic_load(&pool.unclaimed);
    while (left && !atomic_compare_exchange_weak(&pool.unclaimed, &left, left - 1)) {}
    if (!left) return false;
    pool.task(pool.context, left - 1);
    atomic_fetch_sub(&pool.unfinished, 1);
    return true;
}

static void *help(void *argument) {
    const size_t number = (uintptr_t)argument;
    for (unsigned spins = 0;;) {
        pthread_mutex_lock(&pool.lock);
        while (number >= pool.wanted) pthread_cond_wait(&pool.wake, &pool.lock);
        pthread_mutex_unlock(&pool.lock);
        while (number < pool.wanted)
            if (!run_one_task()) relax(&spins);
    }
    return NULL;
}

/* A forked child has none of its parent's threads. */
static void forget_helpers(void) {
    pthread_mutex_init(&pool.lock, NULL);
    pthread_cond_init(&pool.wake, NULL);
    pool.started = pool.wanted = pool.unclaimed = pool.unfinished = 0;
    pool.taken = false;
}

static void watch_forks(void) { pthread_atfork(NULL, NULL, forget_helpers); }

/* Where the system refuses a thread, the others do its share. */
static void start_helpers(size_t count) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    sigset_t all, before; /* signals belong to the interpreter's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (pthread_t thread; pool.started < count; pool.started++) {
        if (pthread_create(&thread, NULL, help, (void *)(uintptr_t)pool.started)) break;
        pthread_detach(thread);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

bool pool_acquire(size_t threads) {
    if (atomic_exchange(&pool.taken, true)) return false;
    if (pool.started < threads - 1) start_helpers(threads - 1);
    pthread_mutex_lock(&pool.lock);
    pool.wanted = threads - 1;
    pthread_mutex_unlock(&pool.lock);
    pthread_cond_broadcast(&pool.wake);
    return true;
}

void pool_run(Task task, void *context, size_t count) {
    pool.task = task;
    pool.context = context;
    pool.unfinished = count;
    pool.unclaimed = count;
    while (run_one_task()) {}
    for (unsigned spins = 0; pool.unfinished;) relax(&spins);
}

void pool_release(void) {
    pool.wanted = 0;
    pool.taken = false;
}
