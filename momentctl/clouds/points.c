/* Weighted points, read one at a time. So a crowd of any size needs no memory of ours. */
#include "native/algebra.c"
#include "native/rows.c"

/* As in points.py. */
#define GOLDEN 0.6180339887

/* The box of whole states. The first `dimension` axes are positions, and the first `moving` are not traits. */
typedef struct {
  Int width, dimension, moving, inertia;
  const double *lower, *upper, *center, *half_widths;
  const Int *periodic;
} StateBox;

struct Points;
typedef int (*Admit)(const struct Points *points, double *state);

/* `rows` whole states, with `weights` or else equal ones. `admit` may change a copy of each, or leave it out. */
typedef struct Points {
  const double *states, *weights;
  Int rows, width;
  Admit admit;
  const void *rule;
  Int count; /* Of those that are admitted and have a weight. */
  double mass; /* The sum of their weights. */
} Points;

/* One of the points. The weights of all sum to 1. */
typedef struct {
  const Points *points;
  Int next;
  const double *state;
  double weight, copy[MOST_STATES];
} Cursor;

#define EACH_POINT(at, all_points) for (Cursor at = {.points = all_points}; next_point(&at);)

INLINE int next_point(Cursor *at) {
  const Points *points = at->points;
  while (at->next < points->rows) {
    const Int row = at->next++;
    if (points->weights && !(points->weights[row] > 0)) continue;
    at->state = AT(points->states, row, points->width);
    if (points->admit) {
      EACH(i, points->width) at->copy[i] = at->state[i];
      at->state = at->copy;
      if (!points->admit(points, at->copy)) continue;
    }
    at->weight = (points->weights ? points->weights[row] : 1) * (1 / points->mass);
    return 1;
  }
  return 0;
}

/* Return `points` with their `count` and `mass`. */
SHARED Points counted(Points points) {
  Int count = points.rows;
  double mass = (double)count;
  if (points.admit || points.weights) {
    count = 0;
    mass = 0;
    points.mass = 1;
    EACH_POINT(at, &points) count++, mass += at.weight;
  }
  points.count = count;
  points.mass = mass;
  return points;
}

SHARED Points points_of(const double *states, const double *weights, Int rows, Int width) {
  return counted((Points){.states = states, .weights = weights, .rows = rows, .width = width});
}

/* A part of `all`. The rule of such a part begins with this. */
typedef struct {
  const Points *all;
} Part;

SHARED int in_whole(const Points *part, double *state) {
  const Points *all = ((const Part *)part->rule)->all;
  return !all->admit || all->admit(all, state);
}

SHARED Points part_of(const Part *rule, Admit admit) {
  Points part = *rule->all;
  part.admit = admit;
  part.rule = rule;
  return counted(part);
}

/* Move the periodic coordinates of a state into the box. */
SHARED void wrap(const StateBox *box, double *state) {
  EACH(i, box->width) {
    const double period = 2 * box->half_widths[i];
    if (box->periodic[i]) state[i] -= period * floor((state[i] - box->lower[i]) / period);
  }
}

/* Write `size` states, each about as often as its weight says. No order of the points can bias that. */
SHARED void pick(const Points *points, Int size, double *states) {
  double passed = 0;
  Cursor at = {.points = points};
  double last[MOST_STATES] = {0};
  EACH(k, size) {
    const double quantile = (k + fmod((k + 1) * GOLDEN, 1)) / (double)size;
    if (!points->admit && !points->weights) at.next = (Int)(quantile * (double)points->rows), passed = 0;
    while (passed <= quantile && next_point(&at)) {
      passed += at.weight;
      EACH(i, points->width) last[i] = at.state[i];
    }
    copy(AT(states, k, points->width), last, points->width);
  }
}

/* Write all the points if they are at most `size`, and else that many of equal weight. Return how many. */
SHARED Int sample_of(const Points *points, Int size, double *states, double *weights) {
  if (points->count > size) {
    pick(points, size, states);
    fill(weights, 1 / (double)size, size);
    return size;
  }
  Int count = 0;
  EACH_POINT(at, points) {
    EACH(i, points->width) states[count * points->width + i] = at.state[i];
    weights[count++] = at.weight;
  }
  return count;
}

API void collect(const Points *points, double *states, double *weights) {
  sample_of(points, points->count, states, weights);
}

/* The same, but a sample is followed by the least and the greatest point on each axis, so it keeps the extent. */
SHARED Int thinned(const Points *points, Int size, double *states, double *weights) {
  const Int n = points->width, count = sample_of(points, size, states, weights);
  if (points->count <= size) return count;
  double *outermost = AT(states, size, n);
  EACH(k, 2 * n) outermost[k * n + k / 2] = k % 2 ? -INFINITY : INFINITY;
  EACH_POINT(at, points)
    EACH(i, n) {
      double *least = AT(outermost, 2 * i, n), *greatest = least + n;
      if (at.state[i] < least[i]) copy(least, at.state, n), weights[size + 2 * i] = at.weight;
      if (at.state[i] > greatest[i]) copy(greatest, at.state, n), weights[size + 2 * i + 1] = at.weight;
    }
  double total = 1;
  EACH(k, 2 * n) total += weights[size + k] = smaller(weights[size + k], weights[0]);
  rescale(weights, 1 / total, size + 2 * n);
  return size + 2 * n;
}

/* Write the mean and the covariance. The sums are taken about one point, which keeps their digits. */
SHARED void find_spread(const Points *points, double *mean, double *covariance) {
  const Int n = points->width;
  double origin[MOST_STATES] = {0}, offset[MOST_STATES];
  Cursor first = {.points = points};
  if (next_point(&first)) copy(origin, first.state, n);
  clear(mean, n);
  clear(covariance, n * n);
  EACH_POINT(at, points) {
    EACH(i, n) mean[i] += at.weight * (offset[i] = at.state[i] - origin[i]);
    EACH(i, n)
      EACH(j, n) covariance[i * n + j] += at.weight * offset[i] * offset[j];
  }
  add_outer(covariance, -1, mean, n);
  accumulate(mean, 1, origin, n);
}

/* Write the mean of a law over the points. Its further arguments follow each other in `shared`. */
SHARED void mean_of(const Law *law, const Points *points, const double *shared, double *mean) {
  const Int n = points->width;
  V *given = given_lanes(law), *found = found_lanes(law), *total = found + law->size;
  EACH(i, law->width - n) given[n + i] = all(shared[i]);
  EACH(i, law->size) total[i] = all(0);
  Cursor at = {.points = points};
  for (int used = LANES; used == LANES;) {
    V weights = all(0);
    for (used = 0; used < LANES && next_point(&at); used++) {
      weights[used] = at.weight;
      EACH(i, n) given[i][used] = at.state[i];
    }
    if (!used) break;
    for (int lane = used; lane < LANES; lane++)
      EACH(i, n) given[i][lane] = given[i][0];
    run_lanes(law, used);
    EACH(i, law->size) total[i] += weights * found[i];
  }
  clear(mean, law->size);
  EACH(i, law->size)
    EACH(lane, LANES) mean[i] += total[i][lane];
}
