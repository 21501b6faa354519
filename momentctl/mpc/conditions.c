/* The constraints at each step: what moves in them, and whether the plant keeps them now. The solver answers for the
   future alone. */
#include "clouds/points.c"
#include "mpc/signals.c"
#include "solvers/trajectory.c"

typedef struct {
  Int first; /* Where its data begin. */
  Signal *data;
  /* An agent, the data and a depth -> whether the agent is that deep in what the followers must avoid. Or null. */
  const Law *intrudes;
  double share; /* That of the agents who may be. */
} Constraint;

/* A node has `width` numbers of data: those of `count` constraints, and the context if the leaders read it. */
typedef struct {
  Int count, width, context_size, timed, nodes, row_count, zeros;
  Int first_own_row; /* The limits on the leaders that every problem has are the last rows. */
  Int broken_now; /* Whether a hard row is broken already, */
  Int by_leaders; /* one of those limits is, */
  Int intruded; /* or the constraint of this index is by a count of the agents, unless this is -1. */
  const Constraint *const *constraints;
  const Law *rows;
  const double *margin_shares;
  /* The corners of the task and the crowd's spread -> the task's length, the margin's, the rows'. */
  const Routine *scales;
  const double *nothing; /* (zeros) */
  double *at_nodes; /* (nodes + 1, width) */
  double *present; /* (row_count) */
} Conditions;

/* Fill `at_nodes` for `count` times from `first`, given the flat `parameters`. Return whether all is finite. */
static int sample_data(const Conditions *c, double first, double step, Int count, const double *parameters) {
  EACH(n, c->count) {
    if (!sample_signal(c->constraints[n]->data, first, step, count, c->at_nodes + c->constraints[n]->first, c->width))
      return 0;
  }
  EACH(k, c->context_size ? count : 0) {
    double *context = AT(c->at_nodes, k + 1, c->width) - c->context_size;
    copy(context, parameters, c->context_size - c->timed);
    if (c->timed) context[c->context_size - 1] = first + k * step;
  }
  return 1;
}

SHARED int pose_conditions(const Conditions *c, const Task *task, const double *parameters) {
  if (!sample_data(c, task->time, task->dt * (double)task->steps / (double)task->intervals, c->nodes, parameters))
    return 0;
  EACH(k, task->intervals) {
    copy(AT(task->data, k, 2 * c->width), AT(c->at_nodes, k, c->width), 2 * c->width);
    EACH(i, c->row_count)
      task->margins[k * c->row_count + i] = c->margin_shares[k * c->row_count + i] * task->row_scales[i];
  }
  return 1;
}

/* The rows see the centroid and the covariance alone, and miss a tail that is heavier than was assumed. */
static void count_intruders(Conditions *c, const Points *agents, double depth) {
  EACH(n, c->count) {
    const Constraint *constraint = c->constraints[n];
    if (!constraint->intrudes) continue;
    double shared[MOST_STATES + 1], share;
    copy(shared, c->at_nodes + constraint->first, constraint->data->size);
    shared[constraint->data->size] = depth;
    mean_of(constraint->intrudes, agents, shared, &share);
    if (share * (double)agents->count > floor(constraint->share * (double)agents->count) + 0.5) {
      c->intruded = n;
      return;
    }
  }
}

/* Judge the plant at `time` by its w and by its `agents`, if it has any. `margin` is what margins are shares of. */
SHARED int check_present(Conditions *c, const Problem *p, const Task *task, double time, const double *observed,
                         const Points *agents, const double *parameters, double margin) {
  if (!sample_data(c, time, 0, 1, parameters)) return 0;
  copy(c->at_nodes + c->width, c->at_nodes, c->width);
  APPLY(c->rows, c->present, observed, c->nothing, observed, c->nothing, c->at_nodes);
  c->broken_now = c->by_leaders = 0;
  c->intruded = -1;
  EACH(i, c->row_count) {
    if (p->soft[i] != 0 || !(c->present[i] < -ROW_TOLERANCE * task->row_scales[i])) continue;
    c->broken_now = 1;
    c->by_leaders |= i >= c->first_own_row;
  }
  if (!c->broken_now && agents->count && !agents->weights) count_intruders(c, agents, ROW_TOLERANCE * margin);
  return 1;
}
