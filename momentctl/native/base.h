/* What every C file of the package uses. Matrices are stored by rows, and nothing allocates. */
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef long long Int;
/* A function of Python's. It returns NaN if it has raised an error. */
typedef double (*Hook)(void);

/* Python calls these functions. An exported controller makes them static. */
#ifndef API
#define API
#endif
/* Not every program that includes one of these calls it. */
#define SHARED static __attribute__((unused))
#define INLINE static inline __attribute__((always_inline, unused))
#define NOINLINE static __attribute__((noinline, unused))

#define EACH(i, count) for (int i = 0; i < (count); i++)
/* Row k of an array whose rows have that length. */
#define AT(array, k, length) ((array) + (long)(k) * (long)(length))

/* The most states of an agent, as in kernels/base.py. */
#define MOST_STATES 16
#define PI 3.141592653589793
/* Keeps a division finite. */
#define TINY 1e-300

INLINE double smaller(double a, double b) { return b < a ? b : a; }
INLINE double larger(double a, double b) { return b > a ? b : a; }
INLINE double clip(double value, double lower, double upper) { return smaller(larger(value, lower), upper); }
/* The whole part of a value that is clipped to a range, or the range's least for a NaN. */
INLINE int whole_within(double value, double lower, double upper) { return (int)smaller(larger(lower, value), upper); }
INLINE double square(double value) { return value * value; }
INLINE Int fewer(Int a, Int b) { return b < a ? b : a; }

INLINE void clear(double *x, Int count) {
  if (count > 0) memset(x, 0, (size_t)count * sizeof *x);
}

INLINE void copy(double *to, const double *from, Int count) {
  if (count > 0) memmove(to, from, (size_t)count * sizeof *to);
}

INLINE void fill(double *x, double value, Int count) {
  EACH(i, count) x[i] = value;
}

INLINE void swap(double *a, double *b) {
  const double kept = *a;
  *a = *b;
  *b = kept;
}

INLINE double dot(const double *a, const double *b, Int count) {
  double sum = 0;
  EACH(i, count) sum += a[i] * b[i];
  return sum;
}

INLINE double squared_gap(const double *a, const double *b, Int count) {
  double sum = 0;
  EACH(i, count) sum += square(a[i] - b[i]);
  return sum;
}

/* y += factor x. */
INLINE void accumulate(double *restrict y, double factor, const double *restrict x, Int count) {
  EACH(i, count) y[i] += factor * x[i];
}

INLINE void rescale(double *x, double factor, Int count) {
  EACH(i, count) x[i] *= factor;
}

INLINE int all_finite(const double *x, Int count) {
  EACH(i, count)
    if (!isfinite(x[i])) return 0;
  return 1;
}
