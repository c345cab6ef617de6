#include "cpu.h"

#ifdef HAVE_AVX_VNNI
#include <cpuid.h>
#endif
#if defined(HAVE_NEON_DOT) && defined(__linux__)
#include <sys/auxv.h>
#endif

const char *const instruction_set_names[] = {"avx512-vnni", "avx-vnni", "avx2", "neon-dot", "portable"};

bool cpu_supports(InstructionSet set) {
    switch (set) {
#ifdef HAVE_AVX2
    case AVX2: return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#endif
#ifdef HAVE_AVX_VNNI
    case AVX_VNNI: { /* not every compiler's __builtin_cpu_supports knows this one */
        unsigned a, b, c, d;
        return cpu_supports(AVX2) && __get_cpuid_count(7, 1, &a, &b, &c, &d) && (a >> 4 & 1);
    }
#endif
#ifdef HAVE_AVX512_VNNI
    case AVX512_VNNI:
        return cpu_supports(AVX2) && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
               __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni");
#endif
#if defined(HAVE_NEON_DOT) && defined(__linux__)
    case NEON_DOT: return getauxval(AT_HWCAP) & HWCAP_ASIMDDP;
#elif defined(HAVE_NEON_DOT) && defined(__APPLE__)
    case NEON_DOT: return true;
#endif
    default: return set == PORTABLE;
    }
}
