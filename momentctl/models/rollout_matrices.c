/* The small dense linear algebra that the roll-out and the quadratic program share.

   Matrices are stored by rows, and each row is padded with zeros to whole vectors of LANES numbers. */
#include <string.h>

#define LANES 4
#define PADDED(count) (((count) + LANES - 1) / LANES * LANES)
#define EACH(i, count) for (int i = 0; i < (count); i++)
#define INLINE static inline __attribute__((always_inline, unused))
/* AVX2 has sixteen vector registers. Twelve hold sums, and the others the operands. */
#define MOST_SUMS 12

typedef double Vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* Entry (i, j) is data[i * down + j * across], so a transpose costs nothing. */
typedef struct {
  const double *data;
  int down, across;
} Factors;

/* A test of the bits leaves the floating-point units free. NaN is not zero. */
INLINE int is_zero(const double *number) {
  unsigned long long bits;
  memcpy(&bits, number, sizeof bits);
  return !(bits << 1);
}

/* `multiply` on a strip whose width is a constant, so that a row of sums stays in registers. */
INLINE void multiply_strip(double *out, int out_down, const Factors *a, const double *b, int b_down, int rows,
                           int inner, int add, const int vectors) {
  const long across = a->across;
  EACH(row, rows) {
    Vector sums[MOST_SUMS], *target = (Vector *)(out + (long)row * out_down);
    const double *factor = a->data + (long)row * a->down, *term = b;
    #pragma GCC unroll 12
    EACH(v, vectors) sums[v] = add ? target[v] : (Vector){0};
    for (int k = inner; k > 0; k--, factor += across, term += b_down) {
      if (is_zero(factor)) continue;
      const double value = *factor;
      #pragma GCC unroll 12
      EACH(v, vectors) sums[v] += value * ((const Vector *)term)[v];
    }
    #pragma GCC unroll 12
    EACH(v, vectors) target[v] = sums[v];
  }
}

/* out = a b, or with `add` out += a b, for `a` (rows, inner) and `b` (inner, width).

   Zeros of `a` are skipped. That is all the structure there is to use: the population does not act on the
   leaders, nor one leader on another. */
#ifdef FIXED_SIZES
INLINE
#else
static __attribute__((noinline))
#endif
void multiply(double *out, int out_down, Factors a, const double *b, int b_down, int rows, int inner, int width,
              int add) {
  for (int left = PADDED(width) / LANES, strip; left > 0; left -= strip, out += strip * LANES, b += strip * LANES) {
    /* A narrow last strip would wait on its own sums, so the last two share what is left. */
    strip = left <= MOST_SUMS ? left : left < 2 * MOST_SUMS ? left / 2 : MOST_SUMS;
    #define STRIP(count) case count: multiply_strip(out, out_down, &a, b, b_down, rows, inner, add, count); break;
    switch (strip) {
      STRIP(1) STRIP(2) STRIP(3) STRIP(4) STRIP(5) STRIP(6) STRIP(7) STRIP(8) STRIP(9) STRIP(10) STRIP(11) STRIP(12)
    }
  }
}

/* y += factor x, over whole vectors. */
INLINE void add_multiple(double *y, double factor, const double *x, int width) {
  EACH(v, PADDED(width) / LANES) ((Vector *)y)[v] += factor * ((const Vector *)x)[v];
}

/* The inner product, over whole vectors. */
INLINE double dot(const double *x, const double *y, int width) {
  Vector sum = {0};
  EACH(v, PADDED(width) / LANES) sum += ((const Vector *)x)[v] * ((const Vector *)y)[v];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}
