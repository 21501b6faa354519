/* What a controller carries from step to step, and how it brings that up to the present. */
#include "estimation/observer.c"
#include "solvers/step.c"

/* Within this share of dt a call is on time, and the last plan's first step is the prediction for it. */
#define ON_TIME 1e-3
/* A call later than this share of dt has missed a sample, and the error of so long a prediction is no guide. */
#define LATE 0.2
/* Earlier than any time. */
#define NEVER -1e300

/* `depth` is the delay and one more. */
typedef struct {
  double started, time; /* Whether there has been a step, and when the last one was. */
  double seen; /* When the population was last measured. */
  double lead; /* How far a plan that is followed as a path was ahead of the clock at the first step. */
  double plan_time; /* When the last good plan begins. */
  double current; /* Whether the last step made that plan, rather than fell back on it. */
  double scaled; /* Whether the task's lengths are taken. */
  double spread;
  double samples; /* Into how many later samples the last solve has run, under a deadline. */
  Int steps, intervals, input_size, state_size, observed_size, row_count, depth, dimension;
  double *corners; /* (2, dimension) With the spread, as in lengths.py. */
  double *scales; /* (2 + row_count) The task's length, the margins', and each row's. */
  /* The last inputs that were returned, oldest first. The first is the one that acts. */
  double *sent; /* (depth, input_size) */
  double *forecasts; /* (depth, 1 + observed_size) The time and the model's w at the end of those plans' first steps. */
  double *inputs; /* (steps, input_size) The last good plan. */
  double *states; /* (intervals + 1, state_size) */
  double *observed; /* (intervals + 1, observed_size) */
} ControllerMemory;

/* Carry `state` under `count` inputs that are `stride` apart and each held for `dt`. Return how many it got through. */
SHARED Int coast(const Solver *s, double *state, const double *inputs, Int stride, Int count, double dt) {
  const Problem *p = s->problem;
  const Rollout *r = s->rollout;
  EACH(i, p->moving) r->allowed[i] = INTEGRATOR_TOLERANCE * s->task->scale[i];
  for (Int first = 0; first < count; first += p->steps) {
    const Int steps = fewer(count - first, p->steps);
    copy(r->states, state, p->state_size);
    EACH(k, steps) copy(AT(r->inputs, k, p->input_size), AT(inputs, first + k, stride), p->input_size);
    const Int done = rollout(r, steps, 1, dt, 0);
    if (done < steps) return first + done;
    copy(state, AT(r->states, steps, p->state_size), p->state_size);
  }
  return count;
}

/* Fill the observer's past with what is known at `time` before measuring, if `applied` has acted since the last
   step. */
SHARED void recall(const ControllerMemory *m, const Solver *s, const Observer *o, double time, const double *applied) {
  const Problem *p = s->problem;
  const double dt = s->task->dt, elapsed = larger(time - m->time, 0);
  const int as_sent = squared_gap(applied, m->sent, p->input_size) == 0;
  Past *past = o->past;
  past->elapsed = elapsed;
  past->reach = 1;
  past->has_forecast = 0;
  copy(past->applied, applied, p->input_size);
  copy(past->expected, o->memory->state, p->state_size);
  if (elapsed == 0) return;
  const Int steps = whole_within(round(elapsed / dt), 1, (double)p->steps);
  if (m->depth == 1 && as_sent && m->current != 0 && fabs(elapsed - dt) <= ON_TIME * dt) {
    copy(past->expected, AT(m->states, p->checks, p->state_size), p->moving);
  } else if (coast(s, past->expected, applied, 0, steps, elapsed / (double)steps) < steps) {
    /* The measurement can still be used. If the model diverges from that too, the solve says so. */
    return;
  } else if (m->depth == 1 && elapsed < (1 + LATE) * dt) {
    APPLY(o->observe, past->forecast, past->expected);
    past->reach = elapsed / dt;
    past->has_forecast = 1;
    return;
  }
  /* Under a delay the offset is the error of the whole prediction, from a measurement to its input's effect. */
  for (int k = 0; k < m->depth && as_sent && !past->has_forecast; k++) {
    const double *forecast = AT(m->forecasts, k, 1 + p->observed_size);
    past->has_forecast = fabs(forecast[0] - time) < LATE * dt;
    copy(past->forecast, forecast + 1, p->observed_size);
  }
}

/* Drop the first of `count` rows, and return the last for a new one. */
static double *shift_rows(double *rows, Int count, Int width) {
  copy(rows, rows + width, (count - 1) * width);
  return AT(rows, count - 1, width);
}

/* Make the solver's best trajectory the plan. */
SHARED void store_plan(ControllerMemory *m, const Solver *s) {
  const Problem *p = s->problem;
  m->plan_time = s->task->time;
  copy(m->inputs, s->best->inputs, p->steps * p->input_size);
  copy(m->states, s->best->states, (p->intervals + 1) * p->state_size);
  copy(m->observed, s->best->observed, (p->intervals + 1) * p->observed_size);
}

/* The same, and remember its first input as sent. */
SHARED void remember_plan(ControllerMemory *m, const Solver *s) {
  const Problem *p = s->problem;
  const Trajectory *plan = s->best;
  const Int size = p->observed_size;
  store_plan(m, s);
  m->current = 1;
  copy(shift_rows(m->sent, m->depth, p->input_size), plan->inputs, p->input_size);
  double *forecast = shift_rows(m->forecasts, m->depth, 1 + size);
  forecast[0] = s->task->time + s->task->dt;
  EACH(i, size) forecast[1 + i] = plan->observed[p->checks * size + i] - s->task->offsets[p->checks * size + i];
}

/* How many steps of the last good plan lie before `time`. */
SHARED double steps_passed(const ControllerMemory *m, double time, double dt) {
  return round((time - m->plan_time) / dt);
}

/* Send that plan's input for `time`, within the rate limits over the time `elapsed`. Return whether it has one. */
SHARED int follow_plan(ControllerMemory *m, const Solver *s, double time, double elapsed) {
  const Int size = s->input_size;
  const double passed = steps_passed(m, time, s->task->dt);
  if (m->started == 0 || !(passed >= 0 && passed < (double)s->steps)) return 0;
  double input[size];
  copy(input, AT(m->inputs, (Int)passed, size), size);
  admit_input(s->problem, input, AT(m->sent, m->depth - 1, size), elapsed);
  copy(shift_rows(m->sent, m->depth, size), input, size);
  m->current = 0;
  return 1;
}
