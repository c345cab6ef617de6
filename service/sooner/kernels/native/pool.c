#include "pool.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>

#include "cpu.h"

#define MAX_TEAMS 32
/* About 0.1 ms, which outlasts most waits. On a busy machine, a thread that yields loses its core for milliseconds. */
#define SPINS_BEFORE_YIELDING 4096

/* The helpers of one call. A team's threads start when it is first needed, and never end. */
typedef struct {
    _Alignas(LINE_BYTES) pthread_cond_t wake;
    size_t started, numbered;
    atomic_size_t wanted; /* helpers with a lower number stay awake; 0 if the team is free */
    Task task;
    void *context;
    atomic_size_t unclaimed, unfinished;
} Team;

static pthread_mutex_t lock;
static Team teams[MAX_TEAMS];
static atomic_size_t core_count;
static _Thread_local Team *held;
static _Thread_local size_t thread_limit = SIZE_MAX;

void pool_limit(size_t threads) { thread_limit = threads; }
void pool_set_cores(size_t cores) { core_count = cores; }

static void spin(unsigned *spins) {
    if (++*spins > SPINS_BEFORE_YIELDING && *spins % 64 == 0) sched_yield(); /* the thread that we wait for may need this very core */
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb"); /* about as long as x86's pause */
#endif
}

static bool run_one_task(Team *team) {
    size_t left = atomic_load(&team->unclaimed);
    while (left && !atomic_compare_exchange_weak(&team->unclaimed, &left, left - 1)) {}
    if (!left) return false;
    team->task(team->context, left - 1);
    atomic_fetch_sub(&team->unfinished, 1);
    return true;
}

static void *run_helper(void *argument) {
    Team *team = argument;
    pthread_mutex_lock(&lock);
    const size_t number = team->numbered++;
    for (;; pthread_mutex_lock(&lock)) {
        while (number >= team->wanted) pthread_cond_wait(&team->wake, &lock);
        pthread_mutex_unlock(&lock);
        for (unsigned spins = 0; number < team->wanted;) {
            if (run_one_task(team)) spins = 0;
            else spin(&spins);
        }
    }
    return NULL;
}

/* Also runs in a forked child, which has none of its parent's threads. */
static void reset(void) {
    pthread_mutex_init(&lock, NULL);
    for (Team *team = teams; team < teams + MAX_TEAMS; team++) {
        pthread_cond_init(&team->wake, NULL);
        team->started = team->numbered = team->wanted = team->unclaimed = team->unfinished = 0;
    }
}

static void initialize(void) {
    reset();
    pthread_atfork(NULL, NULL, reset);
}

/* Where the system refuses a thread, the others do its share. */
static void start_helpers(Team *team, size_t count) {
    sigset_t all, before; /* signals belong to the interpreter's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    for (pthread_t thread; team->started < count; team->started++) {
        if (pthread_create(&thread, NULL, run_helper, team)) break;
        pthread_detach(thread);
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

size_t pool_acquire(size_t threads) {
    if (threads > thread_limit) threads = thread_limit;
    if (threads < 2) return 1;
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, initialize);

    pthread_mutex_lock(&lock);
    size_t busy = 0;
    for (Team *team = teams; team < teams + MAX_TEAMS; team++) {
        const size_t helpers = team->wanted;
        if (helpers) busy += helpers + 1;
        else if (!held) held = team;
    }
    if (busy && busy + threads > core_count) held = NULL;
    if (held) held->wanted = threads - 1;
    pthread_mutex_unlock(&lock);
    if (!held) return 1;
    if (held->started < threads - 1) start_helpers(held, threads - 1);
    pthread_cond_broadcast(&held->wake);
    return threads;
}

void pool_run(Task task, void *context, size_t count) {
    Team *team = held;
    if (!team) {
        while (count) task(context, --count);
        return;
    }
    team->task = task;
    team->context = context;
    team->unfinished = count;
    team->unclaimed = count;
    while (run_one_task(team)) {}
    for (unsigned spins = 0; team->unfinished;) spin(&spins);
}

void pool_release(void) {
    if (held) held->wanted = 0;
    held = NULL;
}
