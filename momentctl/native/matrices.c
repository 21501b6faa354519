/* The small dense linear algebra that the roll-out and the quadratic program share.

   Matrices are stored by rows, and each row is padded with zeros to a multiple of ROW_UNIT numbers. */
#include "native/base.h"

/* The numbers in the widest vector, as in source.py. */
#define ROW_UNIT 8

/* A product keeps a tile of sums in three quarters of the vector registers: 32 with AVX-512, and else 16. */
#ifdef __AVX512F__
#define WIDTH 8
#define LANE_NUMBERS ((Vector){0, 1, 2, 3, 4, 5, 6, 7})
#define TILE_VECTORS 6
#else
#define WIDTH 4
#define LANE_NUMBERS ((Vector){0, 1, 2, 3})
#define TILE_VECTORS 3
#endif
#define TILE_ROWS 4
#define ROW_VECTORS 6
/* A longer sum is taken in parts, whose rows then stay in the cache. */
#define MOST_TERMS 128

#define PADDED(count) (((count) + ROW_UNIT - 1) / ROW_UNIT * ROW_UNIT)
#define VECTORS(count) (((count) + WIDTH - 1) / WIDTH)
#define UNROLLED(i, count) _Pragma("GCC unroll 8") EACH(i, count)

typedef double Vector __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
/* Without `volatile`, GCC would move a number that it has tested across from an integer register, which is slower
   than loading it again. */
typedef volatile unsigned long long Word __attribute__((may_alias));

/* Entry (i, j) is data[i * down + j * across], so a transpose costs nothing. */
typedef struct {
  const double *data;
  int down, across;
} Factors;

/* A test of the bits leaves the floating-point units free. NaN is not zero. */
INLINE int is_zero(const double *number) { return !(*(const Word *)number << 1); }

/* TILE_ROWS rows of a factor, and the `count` runs of their columns outside which they are zero. */
typedef struct {
  const double *rows[TILE_ROWS];
  long across;
  int count, firsts[MOST_TERMS / 8 + 1], lasts[MOST_TERMS / 8 + 1];
} Terms;

INLINE int are_zero(const Terms *terms, int first) {
  typedef unsigned long long Words __attribute__((vector_size(32), aligned(8), may_alias));
  Words any = {0};
  UNROLLED(i, TILE_ROWS) any |= *(const Words *)(terms->rows[i] + first);
  return !((any[0] | any[1] | any[2] | any[3]) << 1);
}

/* The last of the `rows` stands in for any that are missing. Zeros are sought four columns at a time, if those
   adjoin. */
INLINE void find_terms(Terms *terms, Factors a, int rows, int inner) {
  UNROLLED(i, TILE_ROWS) terms->rows[i] = a.data + (long)(i < rows ? i : rows - 1) * a.down;
  terms->across = a.across;
  int count = 0, first = 0;
  for (int k = 0; a.across == 1 && inner >= 4 && k < inner; k += 4) {
    if (!are_zero(terms, k + 4 <= inner ? k : inner - 4)) continue;
    if (first < k) terms->firsts[count] = first, terms->lasts[count++] = k;
    first = k + 4;
  }
  if (first < inner) terms->firsts[count] = first, terms->lasts[count++] = inner;
  terms->count = count;
}

/* These two are `multiply` on a strip whose width is a constant, so that its sums stay in registers. */
INLINE void multiply_tile(double *out, long down, const Terms *terms, const double *b, long b_down, int rows, int add,
                          const int vectors) {
  Vector sums[TILE_ROWS][TILE_VECTORS];
  UNROLLED(i, TILE_ROWS)
    UNROLLED(v, vectors) sums[i][v] = add ? ((Vector *)(out + (i < rows ? i : 0) * down))[v] : (Vector){0};
  EACH(run, terms->count) {
    const double *term = b + terms->firsts[run] * b_down;
    for (long k = terms->firsts[run] * terms->across, last = terms->lasts[run] * terms->across; k != last;
         k += terms->across, term += b_down) {
      Vector loaded[TILE_VECTORS];
      UNROLLED(v, vectors) loaded[v] = ((const volatile Vector *)term)[v];
      UNROLLED(i, TILE_ROWS)
        UNROLLED(v, vectors) sums[i][v] += terms->rows[i][k] * loaded[v];
    }
  }
  UNROLLED(i, TILE_ROWS)
    if (i < rows)
      UNROLLED(v, vectors) ((Vector *)(out + i * down))[v] = sums[i][v];
}

INLINE void multiply_row(double *out, Factors a, const double *b, long b_down, int inner, int add, const int vectors) {
  Vector sums[ROW_VECTORS];
  UNROLLED(v, vectors) sums[v] = add ? ((Vector *)out)[v] : (Vector){0};
  for (; inner > 0; inner--, a.data += a.across, b += b_down)
    UNROLLED(v, vectors) sums[v] += *a.data * ((const Vector *)b)[v];
  UNROLLED(v, vectors) ((Vector *)out)[v] = sums[v];
}

/* The vectors of the next strip. A narrow last one would wait on its own sums, so the last two share what is left. */
INLINE int next_strip(int left, int most) { return left <= most ? left : left < 2 * most ? left / 2 : most; }

#define EACH_STRIP(first, strip, width, most) \
  for (int first = 0, strip; (strip = next_strip(VECTORS(width) - first / WIDTH, most)) > 0; first += strip * WIDTH)

#ifdef FIXED_SIZES
#define PRODUCT INLINE
#define EACH_VECTOR(v, width) _Pragma("GCC unroll 12") EACH(v, VECTORS(width))
#else
#define PRODUCT NOINLINE
#define EACH_VECTOR(v, width) EACH(v, VECTORS(width))
#endif

/* `multiply` for one row. */
PRODUCT void multiply_vector(double *out, Factors a, const double *b, int b_down, int inner, int width, int add) {
#define STRIP(vectors) \
  case vectors: multiply_row(out + first, a, b + first, b_down, inner, add, vectors); break;
  EACH_STRIP(first, strip, width, ROW_VECTORS) switch (strip) {
      STRIP(1)
      STRIP(2)
      STRIP(3)
      STRIP(4)
      STRIP(5)
      STRIP(6)
    }
#undef STRIP
}

/* out = a b, or with `add` out += a b, for `a` (rows, inner) and `b` (inner, width).

   Zeros of `a` are skipped. That is all the structure there is to use: the population does not act on the
   leaders, nor one leader on another. */
PRODUCT void multiply(double *out, int out_down, Factors a, const double *b, int b_down, int rows, int inner, int width,
                      int add) {
  if (rows == 1) {
    multiply_vector(out, a, b, b_down, inner, width, add);
    return;
  }
  Terms terms;
  for (long done = 0; done == 0 || done < inner; done += MOST_TERMS, b += (long)MOST_TERMS * b_down, add = 1) {
    for (long row = 0; row < rows; row += TILE_ROWS) {
      const int height = (int)fewer(rows - row, TILE_ROWS);
      const Factors own = {a.data + row * a.down + done * a.across, a.down, a.across};
      find_terms(&terms, own, height, (int)fewer(inner - done, MOST_TERMS));
      if (add && !terms.count) continue;
#define STRIP(vectors) \
  case vectors: \
    multiply_tile(out + row * out_down + first, out_down, &terms, b + first, b_down, height, add, vectors); \
    break;
      EACH_STRIP(first, strip, width, TILE_VECTORS) switch (strip) {
          STRIP(1)
          STRIP(2)
          STRIP(3)
#if TILE_VECTORS > 3
          STRIP(4)
          STRIP(5)
          STRIP(6)
#endif
        }
#undef STRIP
    }
  }
}

/* Write the transpose of `a` (rows, columns) to `out`, with `rows` rounded up to a multiple of four. */
INLINE void transpose(double *restrict out, long out_down, const double *restrict a, long down, int rows, int columns) {
  for (int i = 0; i < rows; i += 4, a += 4 * down, out += 4)
    EACH(j, columns) {
      typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
      *(Four *)(out + j * out_down) = (Four){a[j], a[down + j], a[2 * down + j], a[3 * down + j]};
    }
}

/* out = factor x, over whole vectors. */
INLINE void scale_row(double *out, double factor, const double *x, int width) {
  EACH_VECTOR(v, width) ((Vector *)out)[v] = factor * ((const Vector *)x)[v];
}

/* out = a x + b y, over whole vectors. */
INLINE void combine_rows(double *out, double a, const double *x, double b, const double *y, int width) {
  EACH_VECTOR(v, width) ((Vector *)out)[v] = a * ((const Vector *)x)[v] + b * ((const Vector *)y)[v];
}

/* y += factor x, over whole vectors. */
INLINE void add_multiple(double *y, double factor, const double *x, int width) {
  EACH_VECTOR(v, width) ((Vector *)y)[v] += factor * ((const Vector *)x)[v];
}

/* The inner product, over whole vectors. */
INLINE double padded_dot(const double *x, const double *y, int width) {
  Vector sum = {0};
  EACH_VECTOR(v, width) sum += ((const Vector *)x)[v] * ((const Vector *)y)[v];
#if WIDTH == 8
  return ((sum[0] + sum[4]) + (sum[2] + sum[6])) + ((sum[1] + sum[5]) + (sum[3] + sum[7]));
#else
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
#endif
}
