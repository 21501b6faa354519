/* Move weighted nodes as little as possible, until they have given moments.

   With a move d of a node and a change l of its log-weight, the moments m change to first order by the sum of
   w (grad phi(z) d + (phi(z) - m) l). Each Newton step is the one of least sum of w (|d|^2 + l^2) that cancels the
   error, with d measured in the crowd's standard deviations. */
#include "clouds/points.c"

/* The relative error of moments that counts as none, as in matching.py. */
#define MATCHED 1e-9
/* A start from clusters converges in about six steps, and a hard one in thirty. */
#define NEWTON_STEPS 40
/* Below this relative error only rounding is left. */
#define MOMENT_ROUNDING 1e-13
/* Once matched, the iteration goes on only while each step gains a digit. */
#define NEWTON_GAIN 0.1
/* The ridge, relative to the Jacobian and to the target. It leaves alone the moments that rounding has swamped. */
#define MATCHING_RIDGE 1e-11
#define LEAST_RIDGE 1e-14
/* The longest step, in standard deviations or in log-weight, over which the linearisation is trusted. */
#define LONGEST_MOVE 0.5

/* `count` weighted points. */
typedef struct {
  Int count;
  double *points, *weights;
} Nodes;

/* What at most `capacity` nodes of `width` states are to match, and how they may move. */
typedef struct {
  Int width, size, capacity, chosen_count, reweigh;
  const Law *kernels; /* A point and the frame -> the `size` kernels. */
  const Law *with_slopes; /* The same, and then their Jacobian in the point. */
  double *frame; /* (1 + width, width) The kernels see (x - first row) times the other rows. */
  double *target; /* (size) Their means. */
  Int *chosen; /* (size) Which of those are to be matched. */
  double *root; /* (width, width) Its columns are the moves of unit cost. An axis whose row is zero stays as it is. */
  double *bounds; /* (2, width) */
  double *mobile; /* (capacity) Zero for a node that keeps its place, and else 1. */
  double *points; /* (capacity, width) */
  double *weights; /* (capacity) */
  double *values; /* (capacity, size, 1 + width) */
  double *move; /* (capacity, 1 + width) */
  double *mean, *residual; /* (size + 1) */
  double *jacobian; /* (size, capacity, 1 + width) By columns, one for each moment. */
  double *weighted; /* (size + 1, capacity * (1 + width) + size + 2) */
} Matching;

/* Factor A = Q R by Householder's reflections, and leave R in its place. A has m columns of rows + m entries, stored by
   columns. Its last m rows are diagonal, so reflection j has to touch only the entries from j to rows + j. */
static void triangularise(Int rows, Int m, double *a) {
  const Int height = rows + m;
  EACH(j, m) {
    double *mirror = a + j * height + j;
    const double pivot = -copysign(sqrt(dot(mirror, mirror, rows + 1)), mirror[0]);
    mirror[0] -= pivot;
    const double factor = 1 / (pivot * mirror[0]);
    for (Int k = j + 1; k < m; k++) {
      double *column = a + k * height + j;
      accumulate(column, factor * dot(mirror, column, rows + 1), mirror, rows + 1);
    }
    mirror[0] = pivot;
  }
}

/* Solve A'A y = b in place of b, given that R. */
static void solve_normal(Int rows, Int m, const double *a, double *b) {
  const Int height = rows + m;
  EACH(j, m) b[j] = (b[j] - dot(a + j * height, b, j)) / a[j * height + j];
  for (Int j = m - 1; j >= 0; j--) {
    b[j] /= a[j * height + j];
    accumulate(b, -b[j], a + j * height, j);
  }
}

static double target_size(const Matching *m) {
  double squares = 0;
  EACH(j, m->chosen_count) squares += square(m->target[m->chosen[j]]);
  return sqrt(squares) + TINY;
}

/* Write the `residual` of the `mean`, and return its relative size. */
static double find_residual(const Matching *m) {
  EACH(j, m->chosen_count) m->residual[j] = m->target[m->chosen[j]] - m->mean[m->chosen[j]];
  return sqrt(dot(m->residual, m->residual, m->chosen_count)) / target_size(m);
}

/* The relative error of the moments of `nodes`. */
SHARED double mismatch_of(const Matching *m, const Nodes *nodes) {
  const Points points = points_of(nodes->points, nodes->weights, nodes->count, m->width);
  mean_of(m->kernels, &points, m->frame, m->mean);
  return find_residual(m);
}

/* Write the Newton step's `move` for `count` nodes, from the `values` and the `residual`. */
static void find_move(const Matching *m, Int count) {
  const Int n = m->width, rows = count * (1 + n), height = rows + m->chosen_count;
  double squares = 0;
  clear(m->weighted, height * m->chosen_count);
  EACH(a, count) {
    const double *values = AT(m->values, a, m->size * (1 + n)), root = sqrt(m->weights[a]);
    EACH(j, m->chosen_count) {
      const double *slopes = values + m->size + m->chosen[j] * n;
      double *entries = AT(m->jacobian, j, rows) + a * (1 + n), *scaled = AT(m->weighted, j, height) + a * (1 + n);
      entries[0] = (double)m->reweigh * (values[m->chosen[j]] - m->mean[m->chosen[j]]);
      EACH(k, n) {
        double along = 0;
        EACH(i, n) along += slopes[i] * m->root[i * n + k];
        entries[1 + k] = m->mobile[a] * along;
      }
      EACH(k, 1 + n) squares += square(scaled[k] = root * entries[k]);
    }
  }
  const double ridge = MATCHING_RIDGE * sqrt(squares) + LEAST_RIDGE * target_size(m);
  EACH(j, m->chosen_count) m->weighted[j * height + rows + j] = ridge;
  triangularise(rows, m->chosen_count, m->weighted);
  solve_normal(rows, m->chosen_count, m->weighted, m->residual);
  matrix_product(m->move, m->residual, m->jacobian, 1, m->chosen_count, rows);
  double longest = LONGEST_MOVE;
  EACH(i, rows) longest = larger(longest, fabs(m->move[i]));
  rescale(m->move, LONGEST_MOVE / longest, rows);
}

static void take_move(const Matching *m, Int count) {
  const Int n = m->width;
  double mass = 0;
  EACH(a, count) {
    const double *own = AT(m->move, a, 1 + n);
    double *point = AT(m->points, a, n);
    EACH(k, n) point[k] = clip(point[k] + dot(AT(m->root, k, n), own + 1, n), m->bounds[k], m->bounds[n + k]);
    mass += m->weights[a] *= exp(own[0]);
  }
  rescale(m->weights, 1 / mass, count);
}

/* Replace `nodes` by the best that the iteration meets, and return their relative error. */
SHARED double match(const Matching *m, const Nodes *nodes) {
  const Int n = m->width, count = nodes->count;
  double best = INFINITY;
  copy(m->points, nodes->points, count * n);
  copy(m->weights, nodes->weights, count);
  EACH(step, NEWTON_STEPS) {
    MAP(m->with_slopes, count, m->values, {m->points, n}, {m->frame, 0});
    clear(m->mean, m->size);
    EACH(a, count) accumulate(m->mean, m->weights[a], AT(m->values, a, m->size * (1 + n)), m->size);
    const double error = find_residual(m);
    const int stalled = best < MATCHED && error > NEWTON_GAIN * best;
    if (error < best) {
      best = error;
      copy(nodes->points, m->points, count * n);
      copy(nodes->weights, m->weights, count);
    }
    if (error < MOMENT_ROUNDING || stalled) break;
    find_move(m, count);
    take_move(m, count);
  }
  return best;
}
