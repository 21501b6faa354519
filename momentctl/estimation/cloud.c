/* The mean and covariance of a cloud of particles, and the least motion that changes them. embedding.py explains the
   embedding e of a whole state, and the summary z. */
#include "dynamics/walls/terrain.c"

/* A cloud thinner than this many half widths counts as that thin, so that one that has collapsed keeps a scale. */
#define LEAST_CLOUD_SPREAD 1e-7
/* Directions of z that move a cloud this much more than others are left alone: a flat cloud cannot thicken, and on a
   circle the sum of cos^2 and sin^2 cannot change. */
#define CLOUD_RIDGE 1e-4
/* Newton's method stops after a step below this many spreads, whose error is then of its square. It takes none longer
   than the second number, and no more of them than the third. */
#define SHORT_MOTION 0.03
#define LONGEST_MOTION 0.7
#define MOTION_STEPS 8
/* One correction leaves at least this share of the variance in any direction. Noise may ask for a negative one. */
#define LEAST_VARIANCE_KEPT 0.1
/* A few hundred particles give fourth moments poorly, so those are blended with this share of a normal cloud's. */
#define NORMAL_SHARE 0.3

/* The attributes of `Embedding`, and what `describe` has last found of a cloud. */
typedef struct {
  Int entries, mean_size, size, moving;
  const StateBox *box;
  const Int *axes, *rows, *columns;
  const double *lags; /* The phase of each entry of e on a periodic axis. */
  double *mean, *spreads; /* (entries) Each entry's spread is that of its axis. */
  double *correlation; /* (entries, entries) */
  double *summary, *units; /* (size) z, and the size of each of its entries in a cloud of this spread. */
  double *lengths; /* (moving) The spread along each moving axis, in the units of the states. */
  double *gradients; /* (moving, size) */
  double *gram; /* (size, size) */
} Cloud;

/* Write e, and the derivative of each of its entries in its axis, in half widths. */
static void embed(const Cloud *c, const double *state, double *embedded, double *slopes) {
  EACH(i, c->entries) {
    const Int axis = c->axes[i];
    embedded[i] = (state[axis] - c->box->center[axis]) / c->box->half_widths[axis];
    slopes[i] = 1;
    if (!c->box->periodic[axis]) continue;
    slopes[i] = -sin(PI * embedded[i] - c->lags[i]);
    embedded[i] = cos(PI * embedded[i] - c->lags[i]) / PI;
  }
}

/* The same, but e is measured from the cloud's mean in its spreads. */
static void standardise(const Cloud *c, const double *state, double *standard, double *slopes) {
  embed(c, state, standard, slopes);
  EACH(i, c->entries) standard[i] = (standard[i] - c->mean[i]) / c->spreads[i];
}

static void pack(const Cloud *c, const double *mean, const double *matrix, double *summary) {
  copy(summary, mean, c->mean_size);
  EACH(j, c->size - c->mean_size) summary[c->mean_size + j] = matrix[c->rows[j] * c->entries + c->columns[j]];
}

SHARED void describe(const Cloud *c, const Points *points) {
  const Int m = c->entries;
  double embedded[m], slopes[m], variances[MOST_STATES] = {0};
  clear(c->mean, m);
  clear(c->correlation, m * m);
  EACH_POINT(at, points) embed(c, at.state, embedded, slopes), accumulate(c->mean, at.weight, embedded, m);
  EACH_POINT(at, points) {
    embed(c, at.state, embedded, slopes);
    accumulate(embedded, -1, c->mean, m);
    add_outer(c->correlation, at.weight, embedded, m);
  }
  pack(c, c->mean, c->correlation, c->summary);
  EACH(i, m) variances[c->axes[i]] += c->correlation[i * (m + 1)];
  EACH(i, m) c->spreads[i] = sqrt(variances[c->axes[i]] + square(LEAST_CLOUD_SPREAD));
  EACH(i, m)
    EACH(j, m) c->correlation[i * m + j] /= c->spreads[i] * c->spreads[j];
  EACH(i, c->mean_size) {
    c->units[i] = c->spreads[i];
    c->lengths[c->axes[i]] = c->spreads[i] * c->box->half_widths[c->axes[i]];
  }
  EACH(j, c->size - c->mean_size) c->units[c->mean_size + j] = c->spreads[c->rows[j]] * c->spreads[c->columns[j]];
}

/* Each function below is for the cloud that was last described, whose `points` some of them read again. */

/* Write the covariance of one particle's features: n times that of z in a sample of n. */
SHARED void find_feature_covariance(const Cloud *c, const Points *points, double *covariance) {
  const Int m = c->entries, k = c->size, means = c->mean_size;
  const double *r = c->correlation;
  double standard[m], slopes[m], features[k];
  clear(covariance, k * k);
  EACH_POINT(at, points) {
    standardise(c, at.state, standard, slopes);
    copy(features, standard, means);
    EACH(j, k - means)
      features[means + j] = standard[c->rows[j]] * standard[c->columns[j]] - r[c->rows[j] * m + c->columns[j]];
    add_outer(covariance, (1 - NORMAL_SHARE) * at.weight, features, k);
  }
  /* Isserlis' theorem gives the same for a normal cloud. */
  EACH(i, means) accumulate(AT(covariance, i, k), NORMAL_SHARE, AT(r, i, m), means);
  EACH(i, k - means)
    EACH(j, k - means) {
      const double *by_row = AT(r, c->rows[i], m), *by_column = AT(r, c->columns[i], m);
      const double normal =
          by_row[c->rows[j]] * by_column[c->columns[j]] + by_row[c->columns[j]] * by_column[c->rows[j]];
      covariance[(means + i) * k + means + j] += NORMAL_SHARE * normal;
    }
  add_to_diagonal(covariance, CLOUD_RIDGE, k);
  EACH(i, k)
    EACH(j, k) covariance[i * k + j] *= c->units[i] * c->units[j];
}

/* Write the `gradients` of the features at `state` in the moving axes, in `units` for each of `lengths`. */
SHARED void find_gradients(const Cloud *c, const double *state) {
  const Int k = c->size, means = c->mean_size;
  double standard[c->entries], slopes[c->entries];
  standardise(c, state, standard, slopes);
  clear(c->gradients, c->moving * k);
  EACH(i, means) c->gradients[c->axes[i] * k + i] = slopes[i];
  EACH(j, k - means) {
    const Int row = c->rows[j], column = c->columns[j];
    c->gradients[c->axes[row] * k + means + j] += slopes[row] * standard[column];
    if (column < means) c->gradients[c->axes[column] * k + means + j] += slopes[column] * standard[row];
  }
}

/* Write the Cholesky factor of the gradients' Gram matrix to `gram`. */
SHARED void factor_gram(const Cloud *c, const Points *points) {
  clear(c->gram, c->size * c->size);
  EACH_POINT(at, points) {
    find_gradients(c, at.state);
    EACH(axis, c->moving) add_outer(c->gram, at.weight, AT(c->gradients, axis, c->size), c->size);
  }
  add_to_diagonal(c->gram, CLOUD_RIDGE, c->size);
  cholesky(c->gram, c->size);
}

/* Write each particle's least `motion` in `lengths` that raises z by `change` units, which is destroyed. */
SHARED void least_motion(const Cloud *c, const Points *points, double *change, double *motion) {
  solve_cholesky(c->gram, change, c->size);
  EACH_POINT(at, points) {
    find_gradients(c, at.state);
    product_transposed(motion, c->gradients, change, c->moving, c->size, 1);
    motion += c->moving;
  }
}

/* Raise the covariance in `summary` where it would take most of the cloud's away. */
SHARED void make_possible(const Cloud *c, double *summary) {
  const Int m = c->entries, means = c->mean_size;
  double root[m * m], change[m * m], vectors[m * m], values[m];
  copy(root, c->correlation, m * m);
  add_to_diagonal(root, CLOUD_RIDGE, m);
  cholesky(root, m);
  clear(vectors, m * m);
  EACH(j, c->size - means) {
    const double entry = (summary[means + j] - c->summary[means + j]) / c->units[means + j];
    vectors[c->rows[j] * m + c->columns[j]] = vectors[c->columns[j] * m + c->rows[j]] = entry;
  }
  EACH(i, m) solve_lower(root, AT(vectors, i, m), m);
  EACH(i, m)
    EACH(j, m) change[i * m + j] = vectors[j * m + i];
  EACH(i, m) solve_lower(root, AT(change, i, m), m);
  /* No eigenvalue is larger than the Frobenius norm. */
  if (dot(change, change, m * m) <= square(1 - LEAST_VARIANCE_KEPT)) return;
  eigen(change, m, values, vectors);
  EACH(i, m) values[i] = larger(values[i], LEAST_VARIANCE_KEPT - 1);
  product_transposed(change, vectors, root, m, m, m);
  from_eigen(vectors, values, change, m);
  EACH(j, c->size - means)
    summary[means + j] = c->summary[means + j] + c->units[means + j] * vectors[c->rows[j] * m + c->columns[j]];
}

/* Give `count` particles that `summary` by the least motion, with Newton's method. This describes them anew. */
SHARED void move_to(const Cloud *c, Int count, double *particles, const double *summary, double *motion) {
  const Int n = c->box->width, moving = c->moving;
  const Points points = points_of(particles, 0, count, n);
  double change[c->size], shift[moving], length = INFINITY;
  for (int step = 0; step < MOTION_STEPS && !(length < SHORT_MOTION); step++) {
    describe(c, &points);
    factor_gram(c, &points);
    EACH(j, c->size) change[j] = (summary[j] - c->summary[j]) / c->units[j];
    least_motion(c, &points, change, motion);
    /* A shift along a plain axis is exact however long it is, so it does not count towards the step's length. */
    clear(shift, moving);
    EACH(a, count)
      EACH(k, moving)
        if (!c->box->periodic[k]) shift[k] += motion[a * moving + k] / (double)count;
    EACH(a, count) accumulate(AT(motion, a, moving), -1, shift, moving);
    length = sqrt(dot(motion, motion, count * moving) / (double)count);
    const double share = LONGEST_MOTION / larger(length, LONGEST_MOTION);
    EACH(a, count)
      EACH(k, moving) particles[a * n + k] += c->lengths[k] * (shift[k] + share * motion[a * moving + k]);
  }
}

/* Write the rate of z for `count` particles that move at `rates`. */
SHARED void summary_rate(const Cloud *c, Int count, const double *particles, const double *rates, double *rate) {
  const Int m = c->entries, n = c->box->width, means = c->mean_size;
  double embedded[m], moving[m], mean[m];
  clear(mean, m);
  clear(rate, c->size);
  EACH(a, count) embed(c, AT(particles, a, n), embedded, moving), accumulate(mean, 1 / (double)count, embedded, m);
  EACH(a, count) {
    embed(c, AT(particles, a, n), embedded, moving);
    accumulate(embedded, -1, mean, m);
    EACH(i, m) moving[i] *= rates[a * n + c->axes[i]] / c->box->half_widths[c->axes[i]] / (double)count;
    accumulate(rate, 1, moving, means);
    EACH(j, c->size - means)
      rate[means + j] += embedded[c->rows[j]] * moving[c->columns[j]] + embedded[c->columns[j]] * moving[c->rows[j]];
  }
}
