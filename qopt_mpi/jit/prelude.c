/* What all kernels share. compiler.py puts a kernel's constants before this text, and its own after.
 *
 * A function that Python calls starts a line with void, int64_t or double, and takes int64_t, double
 * and pointers. calls.py reads these prototypes, and checks every call against them.
 */
#include <math.h>
#include <stdint.h>

#define SIDES (DIM + 1)
#define INLINE static inline __attribute__((always_inline))
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define MOST(a, b) ((a) > (b) ? (a) : (b))

/* A short loop. A kernel says how far to unroll it: #define UNROLL UP_TO(4) */
#define EACH(i, n) UNROLL for (int i = 0; i < (n); i++)
#define UP_TO(n) PRAGMA(GCC unroll n)
#define PRAGMA(text) _Pragma(#text)

#ifdef W
typedef double lanes __attribute__((vector_size(8 * W), aligned(8)));
#endif
