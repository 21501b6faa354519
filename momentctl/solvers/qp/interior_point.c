/* Mehrotra's interior-point method, which needs about ten recursions however many constraints are active. It solves
   value + G z + compliance * dual = slack with slack * dual -> 0. */
#include "solvers/qp/riccati.c"

/* A row with a larger value cannot be reached in a step that the linearisation still describes, and is ignored. */
#define FAR 1e3
/* It starts with slacks of at least the first of these. Slack times multiplier is the second,
   plus the third times the worst violation. */
#define FIRST_SLACK 0.03
#define FIRST_PRODUCT 1e-4
#define PER_VIOLATION 0.3
/* A step shorter than the first of these means that the multipliers are far too small, as when rows conflict. They
   would grow by only a few percent in each iteration, so they are multiplied by the second. */
#define STALLED 0.15
#define BOOST 30.0
/* The share of the way to the boundary that a step may go. */
#define TO_BOUNDARY 0.995
/* It ends once the duality gap is below ABSOLUTE_GAP plus RELATIVE_GAP of the objective; the next step mends the rest.
   And only once the share RESIDUAL of the first infeasibility is left, which is within the tolerance of a hard row. */
#define RELATIVE_GAP 1e-3
#define ABSOLUTE_GAP 1e-10
#define RESIDUAL 2e-4

/* The arrays from `slacks` on have an entry for each of the `count` constraints that are not far. */
typedef struct InteriorPoint {
  Int stages, size, row_count, total, count;
  Int iterations; /* Negative before it has begun. */
  double gap, residual, length; /* The last is that of the last step. */
  double *iterate; /* (stages, PADDED(size)) */
  double *changes; /* (stages, row_count) */
  double *slacks, *duals, *by_slacks, *by_duals, *products; /* (total) */
  int *constraints, *rows; /* (total) The place of each among the constraints, and among all rows. */
} InteriorPoint;

static void begin_interior_point(const Program *p) {
  InteriorPoint *s = p->interior_point;
  double lowest = 0;
  s->count = s->iterations = 0;
  EACH_CONSTRAINT(p, c, r) {
    p->stiffness[r] = p->forces[r] = p->multipliers[c] = 0;
    if (!(p->values[c] < FAR)) continue;
    s->constraints[s->count] = c;
    s->rows[s->count] = r;
    s->slacks[s->count++] = larger(p->values[c], FIRST_SLACK);
    lowest = smaller(lowest, p->values[c]);
  }
  const double product = FIRST_PRODUCT - PER_VIOLATION * lowest;
  EACH(i, s->count) s->duals[i] = product / s->slacks[i];
  s->gap = (double)s->count * product;
  s->residual = s->length = 1;
  clear(s->iterate, p->stages * PADDED(s->size));
  clear(s->changes, p->stages * p->row_count);
}

/* Fill by_slacks and by_duals for the wanted `products`, and return the longest step, at most 1, that goes no more
   than the share `to_boundary` of the way. */
static double newton(Program *p, double to_boundary) {
  const InteriorPoint *s = p->interior_point;
  const int *rows = s->rows;
  EACH(i, s->count) {
    s->by_slacks[i] = s->products[i] / s->duals[i];
    p->forces[rows[i]] = p->stiffness[rows[i]] * (s->slacks[i] + s->by_slacks[i] - p->values[s->constraints[i]]);
  }
  solve(p);
  double steepest = to_boundary;
  EACH(i, s->count) {
    s->by_duals[i] = p->forces[rows[i]] - p->stiffness[rows[i]] * p->changes[rows[i]] - s->duals[i];
    const double relative = s->by_duals[i] / s->duals[i];
    s->by_slacks[i] -= s->slacks[i] * (1 + relative);
    steepest = larger(steepest, -relative);
    if (-s->by_slacks[i] > steepest * s->slacks[i]) steepest = -s->by_slacks[i] / s->slacks[i];
  }
  return to_boundary / steepest;
}

static double gap_after(const InteriorPoint *s, double length) {
  double gap = 0;
  EACH(i, s->count) gap += (s->slacks[i] + length * s->by_slacks[i]) * (s->duals[i] + length * s->by_duals[i]);
  return gap;
}

/* Take one step of the predictor and the corrector. The program's results are then those of the iterate. */
static int advance_interior_point(Program *p) {
  InteriorPoint *s = p->interior_point;
  if (s->length < STALLED && s->residual > RESIDUAL) {
    rescale(s->duals, BOOST, s->count);
    s->gap *= BOOST;
    s->residual = 1;
  }
  EACH(i, s->count)
    p->stiffness[s->rows[i]] = s->duals[i] / (p->compliance[s->constraints[i]] * s->duals[i] + s->slacks[i]);
  if (!factor(p)) return GIVEN_UP;
  clear(s->products, s->count);
  const double reach = newton(p, 1), centering = pow(gap_after(s, reach) / s->gap, 3);
  EACH(i, s->count) s->products[i] = centering * s->gap / (double)s->count - reach * s->by_slacks[i] * s->by_duals[i];
  s->length = newton(p, TO_BOUNDARY);
  s->gap = gap_after(s, s->length);
  s->residual *= 1 - s->length;
  accumulate(s->slacks, s->length, s->by_slacks, s->count);
  accumulate(s->duals, s->length, s->by_duals, s->count);
  EACH(i, p->stages * PADDED(s->size)) p->step[i] = s->iterate[i] += s->length * (p->step[i] - s->iterate[i]);
  EACH(r, p->stages * p->row_count) p->changes[r] = s->changes[r] += s->length * (p->changes[r] - s->changes[r]);
  EACH_CONSTRAINT(p, c, r) p->reached[c] = p->values[c] + p->changes[r];
  EACH(i, s->count) p->multipliers[s->constraints[i]] = s->duals[i];
  return s->residual <= RESIDUAL && s->gap <= ABSOLUTE_GAP + RELATIVE_GAP * fabs(objective(p)) ? FINISHED : UNFINISHED;
}
