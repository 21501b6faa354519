/* Keep a few of many points, under new weights that give the same moments. Caratheodory's theorem says that as many as
   there are moments will do, and Lawson and Hanson's non-negative least squares finds them. */
#include "clouds/matching.c"

/* Each round takes in one point. About two for each moment are needed. */
#define ROUNDS_PER_MOMENT 6
/* The normal equations lose digits, which this many solves with one factor win back. */
#define REFINEMENTS 3

/* Write the chosen kernels at each of `count` points, and a 1 for the mass, as the rows of `values`. */
static void find_features(const Matching *m, const double *points, Int count) {
  const Int rows = m->chosen_count + 1;
  MAP(m->kernels, count, m->jacobian, {points, m->width}, {m->frame, 0});
  EACH(a, count) {
    EACH(j, rows - 1) m->values[a * rows + j] = m->jacobian[a * m->size + m->chosen[j]];
    m->values[a * rows + rows - 1] = 1;
  }
}

/* Write the `residual` that those features leave under `weights`. */
static void leave_residual(const Matching *m, const double *weights, Int count) {
  const Int rows = m->chosen_count + 1;
  EACH(j, rows - 1) m->residual[j] = m->target[m->chosen[j]];
  m->residual[rows - 1] = 1;
  EACH(a, count) accumulate(m->residual, -weights[a], AT(m->values, a, rows), rows);
}

/* Write the one of `agents` whose features point most nearly along the residual. Return whether any gains. */
static int find_newcomer(const Matching *m, const Points *agents, double *newcomer) {
  const Int n = m->width, rows = m->chosen_count + 1;
  double best = 0;
  Cursor at = {.points = agents};
  for (Int count = m->capacity; count == m->capacity;) {
    for (count = 0; count < m->capacity && next_point(&at); count++) copy(AT(m->points, count, n), at.state, n);
    find_features(m, m->points, count);
    EACH(a, count) {
      const double *features = AT(m->values, a, rows);
      const double gain = dot(features, m->residual, rows) / sqrt(dot(features, features, rows));
      if (gain > best) best = gain, copy(newcomer, AT(m->points, a, n), n);
    }
  }
  return best > 0;
}

/* Write to the matching's `weights` those that fit best on these nodes, of either sign. */
static void fit_weights(const Matching *m, const Nodes *nodes) {
  const Int rows = m->chosen_count + 1, count = nodes->count;
  find_features(m, nodes->points, count);
  clear(m->weighted, count * (rows + count));
  EACH(a, count) {
    copy(AT(m->weighted, a, rows + count), AT(m->values, a, rows), rows);
    m->weighted[a * (rows + count) + rows + a] = LEAST_RIDGE;
  }
  triangularise(rows, count, m->weighted);
  copy(m->weights, nodes->weights, count);
  EACH(refinement, REFINEMENTS) {
    leave_residual(m, m->weights, count);
    product_transposed(m->move, m->values, m->residual, count, rows, 1);
    solve_normal(rows, count, m->weighted, m->move);
    accumulate(m->weights, 1, m->move, count);
  }
}

/* Move the weights towards the best until one is zero, and drop that node. Return whether they got all the way. */
static int approach_weights(const Matching *m, Nodes *nodes) {
  double share = 1;
  Int blocking = -1;
  EACH(a, nodes->count) {
    const double allowed = nodes->weights[a] / (nodes->weights[a] - m->weights[a] + TINY);
    if (!(m->weights[a] > 0) && !(allowed > share)) share = allowed, blocking = a;
  }
  EACH(a, nodes->count) nodes->weights[a] += share * (m->weights[a] - nodes->weights[a]);
  if (blocking < 0) return 1;
  nodes->weights[blocking] = nodes->weights[--nodes->count];
  copy(AT(nodes->points, blocking, m->width), AT(nodes->points, nodes->count, m->width), m->width);
  return 0;
}

/* Write at most `most` of `agents` to `nodes`, with weights under which they come nearest to the target. */
SHARED void choose_among(const Matching *m, const Points *agents, Int most, Nodes *nodes) {
  const Int rows = m->chosen_count + 1;
  double error = INFINITY, mass = 0;
  nodes->count = 0;
  EACH(round, ROUNDS_PER_MOMENT * rows) {
    leave_residual(m, nodes->weights, nodes->count);
    const double left = sqrt(dot(m->residual, m->residual, rows)) / target_size(m);
    if (!(left < error) || left < MOMENT_ROUNDING || nodes->count == fewer(most, rows)) break;
    error = left;
    if (!find_newcomer(m, agents, AT(nodes->points, nodes->count, m->width))) break;
    nodes->weights[nodes->count++] = 0;
    do fit_weights(m, nodes);
    while (!approach_weights(m, nodes));
  }
  EACH(a, nodes->count) mass += nodes->weights[a];
  rescale(nodes->weights, 1 / mass, nodes->count);
}
