/* CPU dispatch. Python picks an instruction set (kernels/cpu.py) and passes its number to an operation. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LINE_BYTES 64 /* a cache line */

/* Before a loop over registers. */
#define UNROLLED _Pragma("GCC unroll 64")

/* Fastest first. */
typedef enum { AVX512_VNNI, AVX_VNNI, AVX2, NEON_DOT, PORTABLE, INSTRUCTION_SETS } InstructionSet;

extern const char *const instruction_set_names[INSTRUCTION_SETS];

/* Whether the set is built and this CPU runs it. */
bool cpu_supports(InstructionSet set);

/* OPERATION/SET.c defines `const Type OPERATION_SET`, a table of kernels. The build defines HAVE_SET for the
 * operation's other files where that file exists. A VNNI set without a file uses AVX2's, and any other portable.c. */
#define DECLARE_KERNELS(Type, operation) \
    extern const Type operation##_portable, operation##_avx2, operation##_avx_vnni, operation##_avx512_vnni, operation##_neon_dot

#define KERNELS_FOR(operation, set)                            \
    ((set) == AVX512_VNNI ? &AVX512_VNNI_KERNELS(operation)    \
     : (set) == AVX_VNNI  ? &AVX_VNNI_KERNELS(operation)       \
     : (set) == AVX2      ? &AVX2_KERNELS(operation)           \
     : (set) == NEON_DOT  ? &NEON_DOT_KERNELS(operation)       \
                          : &operation##_portable)

#ifdef HAVE_AVX2
#define AVX2_KERNELS(operation) operation##_avx2
#else
#define AVX2_KERNELS(operation) operation##_portable
#endif
#ifdef HAVE_AVX_VNNI
#define AVX_VNNI_KERNELS(operation) operation##_avx_vnni
#else
#define AVX_VNNI_KERNELS AVX2_KERNELS
#endif
#ifdef HAVE_AVX512_VNNI
#define AVX512_VNNI_KERNELS(operation) operation##_avx512_vnni
#else
#define AVX512_VNNI_KERNELS AVX2_KERNELS
#endif
#ifdef HAVE_NEON_DOT
#define NEON_DOT_KERNELS(operation) operation##_neon_dot
#else
#define NEON_DOT_KERNELS(operation) operation##_portable
#endif
