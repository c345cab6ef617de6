#include "path.h"

#ifdef HAVE_AVX_VNNI
#include <cpuid.h>

/* Not every compiler's __builtin_cpu_supports knows this one. */
static bool has_avx_vnni(void) {
    unsigned a, b, c, d;
    return __get_cpuid_count(7, 1, &a, &b, &c, &d) && (a >> 4 & 1);
}
#endif

#if defined(HAVE_NEON_DOT) && defined(__linux__)
#include <sys/auxv.h>
static bool has_dot_product(void) { return getauxval(AT_HWCAP) & HWCAP_ASIMDDP; }
#elif defined(HAVE_NEON_DOT) && defined(__APPLE__)
static bool has_dot_product(void) { return true; }
#elif defined(HAVE_NEON_DOT)
static bool has_dot_product(void) { return false; }
#endif

size_t usable_paths(const Path *paths[MOST_PATHS]) {
    size_t count = 0;
#ifdef HAVE_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
#ifdef HAVE_AVX512_VNNI
        if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vnni"))
            paths[count++] = &avx512_vnni_path;
#endif
#ifdef HAVE_AVX_VNNI
        if (has_avx_vnni()) paths[count++] = &avx_vnni_path;
#endif
        paths[count++] = &avx2_path;
    }
#endif
#ifdef HAVE_NEON_DOT
    if (has_dot_product()) paths[count++] = &neon_dot_path;
#endif
    paths[count++] = &portable_path;
    return count;
}
