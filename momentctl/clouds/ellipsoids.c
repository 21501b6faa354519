/* A cloud's covariance as a metric, and as the target of an affine map. */
#include "native/algebra.c"

/* Variances are kept above this share of the largest, and above the square of 1e-9 half widths, so that a root stays
   invertible for agents on a line or at one point. */
#define LEAST_VARIANCE_RATIO 1e-8
#define LEAST_VARIANCE 1e-18
/* Points that keep less than this share of a covariance in some direction are too few to span it. */
#define SPANNED 1e-2

/* Write R with R R' = `covariance` on the `varying` axes, and the transpose of its inverse. Both are zero on the other
   axes. `widths` make the axes comparable. */
API void find_roots(Int n, const double *covariance, const double *widths, const Int *varying, double *root,
                    double *whitening) {
  double scaled[n * n], directions[n * n], variances[n];
  EACH(i, n)
    EACH(j, n) scaled[i * n + j] = varying[i] && varying[j] ? covariance[i * n + j] / widths[i] / widths[j] : 0;
  const int longest = eigen(scaled, n, variances, directions);
  const double largest = variances[longest];
  EACH(j, n) {
    const double deviation = sqrt(larger(variances[j], larger(LEAST_VARIANCE_RATIO * largest, LEAST_VARIANCE)));
    EACH(i, n) {
      const double direction = varying[i] ? directions[j * n + i] : 0;
      root[i * n + j] = direction * deviation * widths[i];
      whitening[i * n + j] = direction / deviation / widths[i];
    }
  }
}

/* Write the map of rows that takes the covariance `own` to the one `wanted`, as far as it spans that. */
API void find_stretching(Int n, const double *own, const double *wanted, const double *widths, const Int *varying,
                         double *map) {
  double root[n * n], whitening[n * n], whitened[n * n], directions[n * n], factors[n];
  find_roots(n, wanted, widths, varying, root, whitening);
  matrix_product(map, own, whitening, n, n, n);
  clear(whitened, n * n);
  EACH(k, n)
    EACH(i, n) accumulate(AT(whitened, i, n), whitening[k * n + i], AT(map, k, n), n);
  eigen(whitened, n, factors, directions);
  EACH(i, n) factors[i] = factors[i] > SPANNED ? 1 / sqrt(factors[i]) : 1;
  from_eigen(whitened, factors, directions, n);
  matrix_product(directions, whitening, whitened, n, n, n);
  product_transposed(map, directions, root, n, n, n);
}
