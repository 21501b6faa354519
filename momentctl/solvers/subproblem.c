/* The quadratic program that approximates a problem near a trajectory.

   Its variable z is the change of a step's (last input, first state, input). The last input is there only with a `lag`,
   which rate limits and smoothness need. The derivative of w at a node in z is the outputs' Jacobian times the
   roll-out's transition to that node, and then the transition's own rows for the leaders. */
#include "solvers/qp/solver.c"
#include "solvers/trajectory.c"

/* The multiplier, in units of cost for each scale, under which a hard row gives up its whole margin. Multipliers are
   usually below 1. When rows conflict, those on the followers yield first, and the inputs' own limits last. */
#define FOLLOWERS_YIELD_AT 300.0
#define LEADERS_YIELD_AT 1e4
#define INPUT_COMPLIANCE 1e-10
/* The most by which one step may magnify a change, in scales, in a QP that has broken down with the true
   derivatives. */
#define MOST_SENSITIVE 10.0

/* subproblem.py describes the laws, and the rows of the QP. */
typedef struct {
  Int steps, intervals, moving, observed_size, output_size, seen, lag, size, found, reach_count;
  double unit; /* The change of cost if every state and input changed by its scale. The QP is posed in this unit. */
  const Law *differentiate, *expand;
  const int *slope_starts, *slope_columns; /* The entries of y that each row of the QP reads. */
  const int *reach; /* Pairs of a leader's state and an entry of (first state, input) that can move it. */
  Program *program;
  double *jacobians; /* (intervals + 1, output_size * moving + observed_size) */
  double *expanded; /* (steps, found) */
  double *readouts; /* (seen, PADDED(size)) The derivative of y in z, for one step. Some entries never change. */
  double *padded; /* (PADDED(moving)) */
} Subproblem;

static void fill_readouts(const Subproblem *sub, const Problem *p, const Rollout *r, int k) {
  const int n = (int)p->moving, size = n + (int)p->input_size, narrow = PADDED(n), wide = PADDED((int)sub->size);
  EACH(node, p->checks + 1) {
    const double *jacobian = AT(sub->jacobians, k * p->checks + node, sub->differentiate->size);
    double *readouts = AT(sub->readouts, node * p->observed_size, wide) + sub->lag;
    if (node == 0) {
      EACH(i, p->output_size) copy(AT(readouts, i, wide), AT(jacobian, i, n), n);
      continue;
    }
    const double *transition = AT(r->transitions, k * p->checks + node - 1, size * narrow);
    EACH(i, p->output_size) {
      copy(sub->padded, AT(jacobian, i, n), n);
      EACH(j, size) readouts[i * wide + j] = padded_dot(sub->padded, AT(transition, j, narrow), n);
    }
    for (const int *pair = sub->reach; pair < sub->reach + 2 * sub->reach_count; pair += 2)
      readouts[(p->output_size + pair[0]) * wide + pair[1]] = transition[pair[1] * narrow + p->first_leader + pair[0]];
  }
}

/* Express the rows of step k in z, given their `slopes` in y. */
static void load_rows(const Subproblem *sub, int k, const double *slopes) {
  const Program *qp = sub->program;
  SIZES(qp);
  double *sparse = AT(qp->sparse, k, qp->entries), *dense = AT(qp->dense, k, qp->dense_count * wide);
  clear(sparse, qp->entries);
  clear(dense, qp->dense_count * wide);
  EACH(i, qp->row_count) {
    const int row = qp->order[i];
    for (int g = sub->slope_starts[row]; g < sub->slope_starts[row + 1]; g++) {
      if (is_zero(slopes + g)) continue;
      const double *readout = AT(sub->readouts, sub->slope_columns[g], wide);
      if (i >= sparse_count) add_multiple(AT(dense, i - sparse_count, wide), slopes[g], readout, size);
      else
        for (int e = qp->starts[i]; e < qp->starts[i + 1]; e++) sparse[e] += slopes[g] * readout[qp->columns[e]];
    }
  }
}

/* The weight of the squared violation of a soft row, in scales. */
INLINE double soft_weight(const Problem *p, const Task *task, int row) {
  return p->soft[row] * square(task->row_scales[row]) / (double)p->checks;
}

static void set_compliance(const Subproblem *sub, const Problem *p, const Task *task, int k) {
  double *compliance = AT(sub->program->compliance, k, sub->program->constraints);
  const double *margins = AT(task->margins, k, p->checks * p->row_count);
  fill(compliance, INPUT_COMPLIANCE, sub->program->constraints);
  EACH(check, p->checks)
    EACH(i, p->row_count) {
      const double margin = larger(*margins++ / task->row_scales[i], ROW_TOLERANCE);
      if (p->soft[i] != 0) *compliance++ = sub->unit / (2 * soft_weight(p, task, i));
      else *compliance++ = margin * (p->on_followers[i] ? 1 / FOLLOWERS_YIELD_AT : 1 / LEADERS_YIELD_AT);
    }
}

/* Fill the program from what the laws have found, and from the transitions of the roll-out. */
static void load_program(const Subproblem *sub, const Problem *p, const Task *task, const Rollout *r) {
  const Program *qp = sub->program;
  SIZES(qp);
  const Int squares = qp->row_count - qp->constraints, moving = p->moving;
  EACH(k, p->steps) {
    const double *values = AT(sub->expanded, k, sub->found) + 1, *weights = values + qp->constraints;
    const double *gradient = weights + squares, *slopes = gradient + p->seen;
    fill_readouts(sub, p, r, k);
    load_rows(sub, k, slopes);
    set_compliance(sub, p, task, k);
    copy(AT(qp->values, k, qp->constraints), values, qp->constraints);
    EACH(i, squares) AT(qp->stiffness, k, qp->row_count)[qp->constraints + i] = weights[i] / sub->unit;
    double *linear = AT(qp->linear, k, wide);
    multiply(linear, 0, (Factors){gradient, 0, 1}, sub->readouts, wide, 1, (int)p->seen, size, 0);
    scale_row(linear, 1 / sub->unit, linear, size);
    if (!sub->lag) continue;
    const double *own = AT(r->transitions, (k + 1) * p->checks - 1, (moving + m) * PADDED(moving));
    double *transition = AT(qp->transitions, k, qp->transition_stride);
    EACH(j, moving + m) copy(AT(transition, m + j, narrow) + m, AT(own, j, PADDED(moving)), moving);
    EACH(j, m) transition[(n + j) * narrow + j] = 1;
  }
}

/* Pose the program at `trajectory`, which `r` has just rolled out. */
SHARED void linearize_at(Subproblem *sub, const Problem *p, const Task *task, const Rollout *r,
                         const Trajectory *trajectory) {
  const Int each_node = sub->differentiate->size;
  const double *typical = AT(sub->jacobians, p->checks + 1, each_node) - p->observed_size;
  MAP(sub->differentiate, p->intervals + 1, sub->jacobians, {trajectory->states, p->state_size}, {task->scale, 0});
  gather_steps(p, task, trajectory);
  MAP(sub->expand, p->steps, sub->expanded, EACH_STEP(p, task), {typical, p->checks * each_node},
      {task->changes, p->input_size}, {task->sizes, 0});
  sub->unit = 0;
  EACH(k, p->steps) sub->unit += *AT(sub->expanded, k, sub->found);
  if (sub->unit == 0) sub->unit = 1;
  load_program(sub, p, task, r);
}

/* Where a model is not smooth, one step's derivative can be 1e20. It describes no step worth taking, and the search
   checks whatever is found without it. */
SHARED void limit_sensitivities(const Subproblem *sub, const Problem *p, const Task *task, const Rollout *r) {
  const Int n = p->moving, size = n + p->input_size;
  EACH(k, p->intervals)
    EACH(j, size)
      EACH(i, n) {
        const double limit = MOST_SENSITIVE * task->scale[i] / (j < n ? task->scale[j] : task->sizes[j - n]);
        double *entry = AT(r->transitions, k * size + j, PADDED(n)) + i;
        *entry = clip(*entry, -limit, limit);
      }
  load_program(sub, p, task, r);
}

/* Add to the roll-out's states what that share of the program's step does to them, to first order. */
SHARED void move_states(const Subproblem *sub, const Problem *p, const Rollout *r, double share) {
  const int n = (int)p->moving, size = n + (int)p->input_size, narrow = PADDED(n);
  EACH(k, p->intervals) {
    const Factors step = {AT(sub->program->step, k / p->checks, PADDED(sub->size)) + sub->lag, 0, 1};
    multiply(sub->padded, 0, step, AT(r->transitions, k, size * narrow), narrow, 1, size, n, 0);
    accumulate(AT(r->states, k + 1, p->state_size), share, sub->padded, n);
  }
}
