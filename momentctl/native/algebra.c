/* Linear algebra on small matrices whose rows are not padded, and sorting. */
#include "native/base.h"

/* Jacobi's method converges quadratically, and needs about six sweeps. */
#define MOST_SWEEPS 30
/* It ends once the entries off the diagonal have this share of the squared norm. */
#define DIAGONAL 1e-32
/* Taylor's series for a matrix whose norm is below one half has reached rounding after this many terms. */
#define TAYLOR_TERMS 12

/* out = a b, for `a` (rows, inner) and `b` (inner, columns). */
SHARED void matrix_product(double *out, const double *a, const double *b, Int rows, Int inner, Int columns) {
  clear(out, rows * columns);
  EACH(i, rows)
    EACH(k, inner) {
      if (a[i * inner + k] != 0) accumulate(AT(out, i, columns), a[i * inner + k], AT(b, k, columns), columns);
    }
}

/* out = a b', for `a` (rows, inner) and `b` (columns, inner). */
SHARED void product_transposed(double *out, const double *a, const double *b, Int rows, Int inner, Int columns) {
  EACH(i, rows)
    EACH(j, columns) out[i * columns + j] = dot(AT(a, i, inner), AT(b, j, inner), inner);
}

/* matrix += factor x x'. */
INLINE void add_outer(double *matrix, double factor, const double *x, Int n) {
  EACH(i, n)
    if (x[i] != 0) accumulate(AT(matrix, i, n), factor * x[i], x, n);
}

SHARED void add_to_diagonal(double *matrix, double value, Int n) {
  EACH(i, n) matrix[i * (n + 1)] += value;
}

SHARED void set_identity(double *matrix, Int n) {
  clear(matrix, n * n);
  add_to_diagonal(matrix, 1, n);
}

SHARED double trace(const double *matrix, Int n) {
  double sum = 0;
  EACH(i, n) sum += matrix[i * (n + 1)];
  return sum;
}

/* Replace a positive definite matrix by the lower triangular L whose L L' it is. */
SHARED void cholesky(double *a, Int n) {
  EACH(i, n) {
    double *row = AT(a, i, n);
    EACH(j, i) row[j] = (row[j] - dot(row, AT(a, j, n), j)) / a[j * (n + 1)];
    /* A pivot that rounding has used up keeps the size of that rounding. */
    row[i] = sqrt(larger(row[i] - dot(row, row, i), 1e-16 * row[i] + TINY));
    clear(row + i + 1, n - i - 1);
  }
}

/* x = L^-1 x. */
SHARED void solve_lower(const double *lower, double *x, Int n) {
  EACH(i, n) x[i] = (x[i] - dot(AT(lower, i, n), x, i)) / lower[i * (n + 1)];
}

/* x = (L L')^-1 x. */
SHARED void solve_cholesky(const double *lower, double *x, Int n) {
  solve_lower(lower, x, n);
  for (Int i = n - 1; i >= 0; i--) {
    x[i] /= lower[i * (n + 1)];
    accumulate(x, -x[i], AT(lower, i, n), i);
  }
}

static void rotate(double *x, double *y, Int stride, Int count, double cosine, double sine) {
  for (Int i = 0; i < count * stride; i += stride) {
    const double first = x[i];
    x[i] = cosine * first - sine * y[i];
    y[i] = sine * first + cosine * y[i];
  }
}

/* Write the eigenvalues of the symmetric `a`, which is destroyed, and its eigenvectors as rows. Return the index of the
   largest. */
SHARED int eigen(double *a, Int n, double *values, double *vectors) {
  const double negligible = DIAGONAL * dot(a, a, n * n);
  set_identity(vectors, n);
  for (int sweep = 0, rotated = 1; rotated && sweep < MOST_SWEEPS; sweep++) {
    rotated = 0;
    EACH(q, n)
      EACH(p, q) {
        if (!(square(a[p * n + q]) > negligible)) continue;
        const double ratio = (a[q * (n + 1)] - a[p * (n + 1)]) / (2 * a[p * n + q]);
        const double tangent = copysign(1, ratio) / (fabs(ratio) + hypot(ratio, 1)), cosine = 1 / hypot(tangent, 1);
        rotate(a + p, a + q, n, n, cosine, tangent * cosine);
        rotate(AT(a, p, n), AT(a, q, n), 1, n, cosine, tangent * cosine);
        rotate(AT(vectors, p, n), AT(vectors, q, n), 1, n, cosine, tangent * cosine);
        rotated = 1;
      }
  }
  int largest = 0;
  EACH(i, n) {
    values[i] = a[i * (n + 1)];
    if (values[i] > values[largest]) largest = i;
  }
  return largest;
}

/* The symmetric matrix with those `values` and `vectors`. */
SHARED void from_eigen(double *out, const double *values, const double *vectors, Int n) {
  clear(out, n * n);
  EACH(i, n) add_outer(out, values[i], AT(vectors, i, n), n);
}

/* Write exp(a) to the power 2^squarings, divided by its norm, and return the logarithm of that norm. So nothing
   overflows. `work` is a further matrix. */
SHARED double exponential(double *out, const double *a, Int n, int squarings, double *work) {
  int halvings;
  frexp(sqrt(dot(a, a, n * n)), &halvings);
  halvings = halvings < 0 ? 0 : halvings + 1;
  set_identity(out, n);
  for (int term = TAYLOR_TERMS; term > 0; term--) {
    matrix_product(work, a, out, n, n, n);
    EACH(i, n * n) out[i] = work[i] * ldexp(1.0 / term, -halvings);
    add_to_diagonal(out, 1, n);
  }
  double logarithm = 0;
  EACH(k, halvings + squarings) {
    matrix_product(work, out, out, n, n, n);
    const double norm = sqrt(dot(work, work, n * n)) + TINY;
    EACH(i, n * n) out[i] = work[i] / norm;
    logarithm = 2 * logarithm + log(norm);
  }
  return logarithm;
}

static void sift_down(Int *order, Int root, Int count, const double *keys, Int stride) {
  const Int moved = order[root];
  for (Int child; (child = 2 * root + 1) < count; root = child) {
    child += child + 1 < count && keys[order[child + 1] * stride] > keys[order[child] * stride];
    if (!(keys[order[child] * stride] > keys[moved * stride])) break;
    order[root] = order[child];
  }
  order[root] = moved;
}

/* Write the indices of `count` keys, which are `stride` entries apart, from the least to the greatest (heapsort). */
SHARED void sort_indices(Int *order, Int count, const double *keys, Int stride) {
  EACH(i, count) order[i] = i;
  for (Int root = count / 2 - 1; root >= 0; root--) sift_down(order, root, count, keys, stride);
  while (--count > 0) {
    const Int greatest = order[0];
    order[0] = order[count];
    order[count] = greatest;
    sift_down(order, 0, count, keys, stride);
  }
}

/* Return the value that has that `rank` from the least. The values are reordered (Hoare's selection). */
SHARED double ranked(double *values, Int count, Int rank) {
  for (Int low = 0, high = count - 1; low < high;) {
    const double pivot = values[rank];
    Int i = low, j = high;
    while (i <= j) {
      while (values[i] < pivot) i++;
      while (values[j] > pivot) j--;
      if (i <= j) swap(values + i++, values + j--);
    }
    if (j < rank) low = i;
    if (rank < i) high = j;
  }
  return values[rank];
}
