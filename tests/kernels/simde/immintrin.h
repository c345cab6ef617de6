/* Stands in for the compiler's header, so that the VNNI paths run on a CPU that lacks VNNI. */
#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/fma.h>
#include <simde/x86/avx512.h>

#undef _mm256_dpbusd_avx_epi32
#define _mm256_dpbusd_avx_epi32 simde_mm256_dpbusd_epi32

/* Older releases of SIMDe lack these two. The kernels give both the same register twice. */
static inline simde__m512 shuffle_floats(simde__m512 x, int order, int size) {
    float from[16], to[16];
    simde_mm512_storeu_ps(from, x);
    for (int i = 0; i < 16; i++) to[i] = from[i / (4 * size) * 4 * size + (order >> 2 * (i / size % 4) & 3) * size + i % size];
    return simde_mm512_loadu_ps(to);
}
#undef _mm512_shuffle_ps
#undef _mm512_shuffle_f32x4
#define _mm512_shuffle_ps(x, same, order) shuffle_floats(x, order, 1)
#define _mm512_shuffle_f32x4(x, same, order) shuffle_floats(x, order, 4)
