/* A problem, its task, and the trajectory that some inputs lead to, with its cost and its rows. */
#include "models/rollout.c"
#include "native/rows.c"

/* A hard row is broken once it is this many scales below zero, as in constraint_set.py. */
#define ROW_TOLERANCE 5e-4

/* The attributes of `Transcription`. A step sees the vector y: w at each of its nodes, its input, and the input
   before. */
typedef struct {
  Int steps, checks, intervals, moving, state_size, input_size, output_size, observed_size, row_count, tracked,
      data_size;
  Int first_leader, seen; /* Where the leaders begin in the state, and the length of y. */
  const double *soft; /* The weight of each row, or zero if it is hard. */
  const Int *on_followers;
  const Int *uncertain; /* Whether a row reads a state whose prediction to first order is not exact. */
  const double *bounds, *max_rate;
  const Law *observe; /* A state -> w without its offset. */
  /* The arguments of `EACH_STEP` -> the step's rows, and its part of a `Trajectory`'s four numbers. */
  const Law *judge;
  double *y; /* (steps, seen) */
  double *judged; /* (steps, checks * row_count + 4) */
} Problem;

/* The fields of `Task` in task.py, and the scales that follow from them. */
typedef struct {
  Int steps, intervals, moving, state_size, input_size, observed_size, row_count, tracked, data_size;
  double time, dt, elapsed, length;
  double *start; /* (state_size) */
  double *references, *prices; /* (steps, tracked) */
  double *roots; /* (steps, tracked, tracked) */
  double *penalties; /* (3, input_size) The effort, the smoothness and the pull. */
  double *anchor; /* (steps, input_size) */
  double *previous; /* (input_size) */
  double *offsets; /* (intervals + 1, observed_size) */
  double *margins; /* (intervals, row_count) */
  double *row_scales; /* (row_count) */
  double *data; /* (intervals, data_size) */
  double *scale; /* (moving) The typical magnitude of each state. */
  double *sizes; /* (input_size) That of each input. */
  double *changes; /* (steps, input_size) The most by which each input may differ from the one before. */
} Task;

/* What the laws of the steps read. */
#define EACH_STEP(p, t) \
  {p->y, p->seen}, {t->references, p->tracked}, {t->roots, p->tracked * p->tracked}, {t->prices, p->tracked}, \
      {t->anchor, p->input_size}, {t->margins, p->checks * p->row_count}, {t->data, p->checks * p->data_size}, \
      {t->penalties, 0}, {&t->dt, 0}, {t->row_scales, 0}

/* The fields of `Solution` in task.py. */
typedef struct {
  Int steps, intervals, input_size, state_size, observed_size, row_count;
  double cost; /* With that of the soft rows, which is also given alone. */
  double soft_cost;
  double size; /* A positive size of the cost. */
  double broken; /* The most by which a hard row that is not waived is below zero, in scales. */
  double *inputs; /* (steps, input_size) */
  double *states; /* (intervals + 1, state_size) */
  double *observed; /* (intervals + 1, observed_size) */
  double *rows; /* (intervals, row_count) */
} Trajectory;

INLINE int is_feasible(const Trajectory *trajectory) { return trajectory->broken <= ROW_TOLERANCE; }

SHARED void copy_trajectory(Trajectory *to, const Trajectory *from) {
  to->cost = from->cost;
  to->soft_cost = from->soft_cost;
  to->size = from->size;
  to->broken = from->broken;
  copy(to->inputs, from->inputs, to->steps * to->input_size);
  copy(to->states, from->states, (to->intervals + 1) * to->state_size);
  copy(to->observed, from->observed, (to->intervals + 1) * to->observed_size);
  copy(to->rows, from->rows, to->intervals * to->row_count);
}

/* The row of one interval less its margin, in scales. `at` counts the rows of all intervals. */
INLINE double row_value(const Task *task, const Trajectory *trajectory, Int at, int row) {
  return (trajectory->rows[at + row] - task->margins[at + row]) / task->row_scales[row];
}

/* Clip one step's `input`, so that its bounds hold, and if they allow it also its rate over the time `elapsed`. */
SHARED void admit_input(const Problem *p, double *input, const double *previous, double elapsed) {
  EACH(j, p->input_size) {
    const double change = isfinite(p->max_rate[j]) ? elapsed * p->max_rate[j] : INFINITY;
    input[j] = clip(input[j], previous[j] - change, previous[j] + change);
    input[j] = clip(input[j], p->bounds[j], p->bounds[p->input_size + j]);
  }
}

SHARED void admit_inputs(const Problem *p, const Task *task, double *inputs) {
  const Int m = p->input_size;
  EACH(k, p->steps)
    admit_input(p, AT(inputs, k, m), k ? AT(inputs, k - 1, m) : task->previous, k ? task->dt : task->elapsed);
}

/* Write y for each step. */
SHARED void gather_steps(const Problem *p, const Task *task, const Trajectory *trajectory) {
  const Int m = p->input_size, nodes = p->seen - 2 * m;
  EACH(k, p->steps) {
    double *y = AT(p->y, k, p->seen);
    copy(y, AT(trajectory->observed, k * p->checks, p->observed_size), nodes);
    copy(y + nodes, AT(trajectory->inputs, k, m), m);
    copy(y + nodes + m, k ? AT(trajectory->inputs, k - 1, m) : task->previous, m);
  }
}

/* Fill the rest of a trajectory from its inputs and states. Return whether that is finite. */
SHARED int judge(const Problem *p, const Task *task, Trajectory *trajectory) {
  const Int rows = p->checks * p->row_count;
  MAP(p->observe, p->intervals + 1, trajectory->observed, {trajectory->states, p->state_size});
  accumulate(trajectory->observed, 1, task->offsets, (p->intervals + 1) * p->observed_size);
  gather_steps(p, task, trajectory);
  MAP(p->judge, p->steps, p->judged, EACH_STEP(p, task));
  trajectory->cost = trajectory->soft_cost = trajectory->size = trajectory->broken = 0;
  EACH(k, p->steps) {
    const double *judged = AT(p->judged, k, rows + 4), *verdict = judged + rows;
    copy(AT(trajectory->rows, k, rows), judged, rows);
    trajectory->cost += verdict[0];
    trajectory->soft_cost += verdict[1];
    trajectory->size += verdict[2];
    trajectory->broken = larger(trajectory->broken, verdict[3]);
  }
  return isfinite(trajectory->cost);
}

/* Over how many intervals from the start the hard rows hold, or just those that are not on the followers. */
SHARED Int safe_intervals(const Problem *p, const Task *task, const Trajectory *trajectory, int leaders_only) {
  EACH(k, p->intervals)
    EACH(i, p->row_count) {
      if (p->soft[i] != 0 || (leaders_only && p->on_followers[i])) continue;
      if (trajectory->rows[k * p->row_count + i] < -ROW_TOLERANCE * task->row_scales[i]) return k;
    }
  return p->intervals;
}
