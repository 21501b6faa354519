/* A controller written by momentctl, in three parts: the C of a step, which is the same for every controller; this
   one's model, laws and block of memory; and the interface of herd.h. */
#include "herd.h"

#define API static __attribute__((unused))
#if defined(__SSE2__) || defined(__aarch64__)
#define BYTES 16
#else
#define BYTES 8
#endif
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Build without -ffast-math, under which a NaN would pass for a reading."
#endif

/* @STEP@ */

typedef struct {
  Block block;
  double refused_at; /* The time of the last step, if its input was bad. */
  Hook clock;
  const void *linked_at; /* Where the block was when it was last linked. */
} Machine;

typedef char memory_is_large_enough[sizeof(Machine) <= sizeof(herd_controller) ? 1 : -1];

/* A static controller that was never reset is all zeros. */
static Machine *machine_of(herd_controller *handle) {
  Machine *machine = (Machine *)(void *)handle;
  if (!machine->linked_at) herd_reset(handle);
  if (machine->linked_at != handle) link_block(&machine->block);
  machine->linked_at = handle;
  return machine;
}

static int code_of(int fault) {
  switch (fault) {
  case BAD_TIME: return HERD_BAD_TIME;
  case BAD_COUNT: return HERD_BAD_COUNT;
  case AGENTS_NOT_FINITE:
  case AGENTS_MISPLACED:
  case NOTHING_TO_START_FROM: return HERD_BAD_AGENTS;
  case LEADERS_NOT_FINITE:
  case LEADERS_MISPLACED: return HERD_BAD_LEADERS;
  case BAD_REFERENCE: return HERD_BAD_REFERENCE;
  default: return HERD_BAD_READINGS;
  }
}

static void send(const Controller *c, double *input) {
  copy(input, AT(c->memory->sent, c->delay, c->input_size), c->input_size);
}

/* Take a step on no agents, and on the `leaders` if that works, or else on their prediction. If neither does, move the
   input towards rest as fast as its limits allow. */
static void brake(Controller *c, double t, const double *leaders, double *input) {
  ControllerMemory *m = c->memory;
  const double dt = c->solver->task->dt, last = m->started != 0 ? c->start + m->time : c->start;
  if (!(fabs(t - c->start) < -NEVER / 2)) t = last + dt;
  c->solver->deadline->until = INFINITY;
  EACH(attempt, 2) {
    const Measurement blind = {0, attempt, 0, 0, 0, attempt ? 0 : leaders};
    const int status = take_step(c, t, &blind, 0, 1);
    send(c, input);
    if (status == STOPPED) return;
    undo_step(c);
  }
  copy(input, c->rest, c->input_size);
  if (m->started == 0) return;
  admit_input(c->solver->problem, input, AT(m->sent, c->delay, c->input_size), dt);
  copy(shift_rows(m->sent, m->depth, c->input_size), input, c->input_size);
  m->current = 0;
}

size_t herd_size(void) { return sizeof(herd_controller); }

void herd_reset(herd_controller *handle) {
  Machine *machine = memset(handle, 0, sizeof *handle);
  fill_block(&machine->block);
  link_block(&machine->block);
  machine->linked_at = handle;
  machine->refused_at = NAN;
}

int herd_step(herd_controller *handle, double t, const double *agents, int count, const double *leaders,
              double *input) {
  Machine *machine = machine_of(handle);
  Controller *c = &machine->block.controller;
  Deadline *deadline = c->solver->deadline;
  const Sensor *sensor = c->observer->sensor;
  const Measurement measured = {count, 0, 0, agents, 0, leaders};
  deadline->clock = machine->clock;
  deadline->until = machine->clock ? machine->clock() + SOLVER_SECONDS : INFINITY;
  /* A step that is tried again replaces the braking. */
  if (t == machine->refused_at) undo_step(c);
  machine->refused_at = NAN;
  const int status = take_step(c, t, &measured, 0, 0);
  if (status >= 0 && status != FAILED) {
    send(c, input);
    return status == SOLVED && (sensor->doubt || sensor->wild) ? HERD_DOUBTED : status;
  }
  undo_step(c);
  brake(c, t, leaders, input);
  machine->refused_at = t;
  return status == FAILED ? HERD_FAILED : code_of(-status);
}

int herd_stop(herd_controller *handle, double t, const double *leaders, double *input) {
  Machine *machine = machine_of(handle);
  machine->refused_at = NAN;
  brake(&machine->block.controller, t, leaders, input);
  return HERD_STOPPED;
}

int herd_set_parameter(herd_controller *handle, const char *name, const double *values) {
  Machine *machine = machine_of(handle);
  int first;
  const int count = find_parameter(name, &first);
  if (!count || !values || !all_finite(values, count)) return HERD_BAD_PARAMETER;
  EACH(i, count)
    if (values[i] < least_parameters[first + i] || values[i] > greatest_parameters[first + i])
      return HERD_BAD_PARAMETER;
  set_parameters(machine->block.controller.observer, first, count, values);
  machine->refused_at = NAN;
  return 0;
}

int herd_get_parameter(herd_controller *handle, const char *name, double *values) {
  const Controller *c = &machine_of(handle)->block.controller;
  const Filter *filter = c->memory->started != 0 ? c->observer->filter : 0;
  int first;
  const int count = find_parameter(name, &first);
  if (!count || !values) return HERD_BAD_PARAMETER;
  copy(values, (filter ? filter->memory->parameters : c->observer->context) + first, count);
  return 0;
}

int herd_set_reference(herd_controller *handle, int index, const double *values) {
  Machine *machine = machine_of(handle);
  const Controller *c = &machine->block.controller;
  if (index < 0 || index >= c->goals->count || !values) return HERD_BAD_REFERENCE;
  Goal *goal = c->goals->goals[index];
  if (!goal->settable || !all_finite(values, goal->reference->size)) return HERD_BAD_REFERENCE;
  copy(goal->reference->constant, values, goal->reference->size);
  goal->reference->held = 1;
  goal->end = INFINITY;
  c->memory->scaled = 0;
  machine->refused_at = NAN;
  return 0;
}

void herd_set_clock(herd_controller *handle, double (*clock)(void)) { machine_of(handle)->clock = clock; }

herd_report herd_last_report(herd_controller *handle) {
  const Controller *c = &machine_of(handle)->block.controller;
  const SupervisorMemory *drive = c->supervisor ? c->supervisor->memory : 0;
  herd_report last = {NAN, 0, c->report->lost != 0, c->report->timed_out != 0};
  if (!drive || drive->watching == 0) return last;
  last.progress = drive->left > 0 ? 1 - smaller(drive->left / drive->first, 1) : 1;
  last.stalled = drive->stalled != 0;
  return last;
}
