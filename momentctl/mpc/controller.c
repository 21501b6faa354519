/* One step of the controller, from a measurement and its memory to an input. */
#include "mpc/conditions.c"
#include "mpc/memory.c"
#include "mpc/supervisor.c"

/* The crowd reaches this many standard deviations from its centroid, as in lengths.py. */
#define CROWD_REACH 2.0
/* An interrupted solve is given up once this share of its horizon has passed. */
#define STALE_SHARE 0.5
/* A solve usually ends within this many later samples, even if the last one took longer. */
#define MOST_FROZEN 2.0

/* The statuses of a step, as in step.py. One that is refused returns minus its fault. */
enum { SOLVED, VIOLATED, FALLBACK, STOPPED, FAILED };

/* The `count` parts of the memory, of `size` numbers in all, as they were before the last step. */
typedef struct {
  Int count, size, taken;
  double *const *parts;
  const Int *lengths;
  double *numbers; /* (size) */
} Backup;

/* What a step reports besides its status. */
typedef struct {
  double restarted, fresh, timed_out, steered, lost, outside, mismatch, doubt, broken_now, outcome;
} Report;

typedef struct {
  Int steps, input_size, observed_size, delay, unseen_count;
  Int falls_back, learns; /* The latter says whether the estimator knows more than one measurement shows. */
  Int forgets_law; /* Whether each run finds its own. */
  Int strict; /* For `observe_in_python`. */
  double start, max_blind;
  double elapsed; /* For how long the first rate limit holds. */
  ControllerMemory *memory;
  Observer *observer;
  Solver *solver;
  const Goals *goals;
  Conditions *conditions;
  Supervisor *supervisor;
  const Pilot *brake;
  const Law *scale; /* A state and the task's length -> the typical magnitude of each moving state. */
  const Law *extent; /* A state -> its centroid and covariance, for a measurement of moments. Or null. */
  const double *rest; /* The input within the bounds that is nearest to zero. */
  const double *unseen; /* Points that stand for a crowd of which nothing is known. */
  Hook observe_in_python; /* For a user's own estimator. */
  Hook refine; /* For IPOPT and for exploring. It may replace the solver's best trajectory, and returns the outcome. */
  Backup *backup;
  Report *report;
  double *guess; /* (steps, input_size) */
  double *present; /* (observed_size) */
} Controller;

static void back_up(Backup *b) {
  b->taken = 1;
  double *place = b->numbers;
  for (int k = 0; k < b->count; place += b->lengths[k++]) copy(place, b->parts[k], b->lengths[k]);
}

/* Put the memory back as it was before the last step. */
API void undo_step(const Controller *c) {
  const Backup *b = c->backup;
  const double *place = b->numbers;
  c->solver->interrupted = 0;
  for (int k = 0; b->taken && k < b->count; place += b->lengths[k++]) copy(b->parts[k], place, b->lengths[k]);
}

/* Bring the inputs that were sent up to `time`, and say for how long the first rate limit holds. */
static void recall_inputs(Controller *c, double time, const double *applied) {
  const ControllerMemory *m = c->memory;
  const double *bounds = c->solver->problem->bounds;
  const Int size = c->input_size, fresh = c->report->fresh != 0;
  const double dt = c->solver->task->dt;
  /* No time has passed under a repeated stamp. A clock that was set back says nothing, and counts as one step. */
  c->elapsed = m->started == 0 || time < m->time || (fresh && !applied) ? dt : time - m->time;
  /* If what acted was beyond the limits on its size, those win over the limits on the rate. */
  EACH(i, (fresh ? m->depth : applied != 0) * size)
    m->sent[i] = applied ? clip(applied[i % size], bounds[i % size], bounds[size + i % size]) : c->rest[i % size];
}

static void pose_previous(const Controller *c) {
  c->solver->task->elapsed = c->elapsed;
  copy(c->solver->task->previous, AT(c->memory->sent, c->delay, c->input_size), c->input_size);
}

static void forget_run(const Controller *c) {
  ControllerMemory *m = c->memory;
  m->seen = NEVER;
  m->scaled = m->samples = 0;
  EACH(k, m->depth) *AT(m->forecasts, k, 1 + c->observed_size) = NEVER;
  if (c->supervisor) *c->supervisor->memory = (SupervisorMemory){0};
  if (c->forgets_law) c->supervisor->pilot->memory->known = 0;
}

/* Take the lengths of the task: from the crowd, the leaders, and the places that the goals name from `time` on. */
static int take_lengths(const Controller *c, double time) {
  ControllerMemory *m = c->memory;
  const Observer *o = c->observer;
  const Sensor *sensor = o->sensor;
  const Int d = m->dimension, n = o->agents->count ? sensor->width : d;
  double mean[n + n * n], *covariance = mean + n;
  if (o->agents->count) find_spread(o->agents, mean, covariance);
  else if (c->extent) APPLY(c->extent, mean, o->memory->state);
  else return 1;
  m->spread = 0;
  EACH(k, d) {
    const double deviation = sqrt(larger(covariance[k * (n + 1)], 0));
    m->corners[k] = mean[k] - CROWD_REACH * deviation;
    m->corners[d + k] = mean[k] + CROWD_REACH * deviation;
    m->spread = hypot(m->spread, deviation);
  }
  EACH(j, sensor->leader_count) include_places(m->corners, d, AT(sensor->leaders, j, sensor->leader_states), d);
  if (!include_goals(c->goals, time, c->solver->task->dt, d, m->corners)) return 0;
  call_routine(c->conditions->scales, (const double *const[]){m->corners, &m->spread}, &m->scales);
  m->scaled = 1;
  return all_finite(m->scales, 2 + m->row_count);
}

/* Give the task its scales, for `state`. */
static void scale_task(const Controller *c, const double *state) {
  Task *task = c->solver->task;
  task->length = c->memory->scales[0];
  copy(task->row_scales, c->memory->scales + 2, task->row_count);
  APPLY(c->scale, task->scale, state, &task->length);
}

/* Find which constraints the plant already breaks. Return whether their data are finite. */
static int judge_present(const Controller *c, double time) {
  const Observer *o = c->observer;
  const Solver *s = c->solver;
  copy(c->present, o->observed, o->output_size);
  copy(c->present + o->output_size, o->sensor->leaders_read, c->observed_size - o->output_size);
  return check_present(c->conditions, s->problem, s->task, time, c->present, o->agents, o->context,
                       c->memory->scales[1]);
}

/* Pose the problem of the inputs that are still free, from the end of the delay on, and judge the present. */
static int pose_task(const Controller *c, double time, double lag) {
  const Observer *o = c->observer;
  const Task *task = c->solver->task;
  const Int size = c->observed_size;
  const double delay = (double)c->delay;
  if (c->memory->scaled == 0 && !take_lengths(c, time - lag)) return 0;
  copy(task->start, o->memory->state, task->state_size);
  scale_task(c, task->start);
  EACH(k, task->intervals) copy(AT(task->offsets, k + 1, size), o->memory->offset, size);
  /* The offset is the error of a prediction over `delay + 1` steps, of which `delay` have passed at the start. */
  EACH(i, size) task->offsets[i] = (o->residual[i] + delay * o->memory->offset[i]) / (delay + 1);
  return judge_present(c, time) && pose_conditions(c->conditions, task, o->context) &&
         sample_goals(c->goals, task->time, task->dt, lag);
}

/* Guess the last plan's inputs, continued by those of a plan that is followed, or else held. */
static void guess_inputs(const Controller *c, double lag) {
  const ControllerMemory *m = c->memory;
  const Task *task = c->solver->task;
  const Int size = c->input_size, fresh = c->report->fresh != 0;
  const Int passed = fresh ? c->steps : whole_within(steps_passed(m, task->time, task->dt), 0, (double)c->steps),
            kept = c->steps - passed;
  clear(c->guess, c->steps * size);
  EACH(k, !fresh * c->steps) copy(AT(c->guess, k, size), AT(m->inputs, fewer(passed + k, c->steps - 1), size), size);
  const double first = task->time - lag + ((double)kept + 0.5) * task->dt;
  if (c->goals->guide) sample_signal(c->goals->guide, first, task->dt, passed, AT(c->guess, kept, size), size);
}

/* Leave a trajectory in the solver's `best`: by braking, near a steering law, or by the goals. Return the outcome. */
static int find_plan(const Controller *c, double lag, int stopped) {
  Solver *s = c->solver;
  const Task *task = s->task;
  const SupervisorMemory *drive = c->supervisor ? c->supervisor->memory : 0;
  const int steers = drive && drive->steers != 0;
  const Pilot *pilot = steers ? c->supervisor->pilot : c->brake;
  const Int size = c->input_size;
  const Int passed = coast(s, task->start, c->memory->sent + size, size, c->delay, task->dt);
  s->diverged_at = task->time - (double)(c->delay - passed) * task->dt;
  s->deadline->reached = s->interrupted = 0;
  if (passed < c->delay) return DIVERGED;
  if (c->delay) scale_task(c, task->start);
  clear(task->penalties + 2 * size, size);
  c->report->steered = steers;
  Int warmth = c->report->fresh != 0 ? COLD : SHIFTED;
  if (steers || stopped) {
    if (steers) choose_variant(pilot, drive->stalls - drive->taken_over);
    if (!propose(pilot, s->problem, task, c->observer->memory->state, c->memory->sent, c->delay, steers, stopped,
                 c->guess))
      return DIVERGED;
    pose_no_goals(task);
    if (stopped) return begin_task(s, c->guess);
    anchor_at(pilot, s->problem, task, c->guess);
    /* The proposal is nearly the solution, unless it is to be smoothed. */
    warmth = dot(task->penalties + size, task->penalties + size, size) > 0 ? COLD : NEARLY_SOLVED;
  } else {
    pose_goals(c->goals, task);
    guess_inputs(c, lag);
  }
  /* The inputs that will have been sent by the time that this solve ends are not its to choose. */
  s->subproblem->program->frozen =
      steers || warmth == COLD || s->deadline->until == INFINITY
          ? 0
          : (Int)smaller(c->memory->samples, smaller(MOST_FROZEN, SAFE_SHARE * (double)c->steps));
  c->report->outcome = solve_step(s, c->guess, warmth);
  const double outcome = c->refine ? c->refine() : c->report->outcome;
  return isnan(outcome) ? BROKE_DOWN : (int)outcome;
}

/* Whether the last step's solve was interrupted, and is still recent enough to be worth finishing. */
static int has_work_left(const Controller *c, double time) {
  const Solver *s = c->solver;
  const double age = (time - s->task->time) / s->task->dt + (double)c->delay;
  return s->interrupted && !c->refine && c->report->fresh == 0 && age > 0 && age < STALE_SHARE * (double)c->steps;
}

/* Go on with that solve, and send what its best plan so far has for now. */
static int carry_on(const Controller *c, double time) {
  ControllerMemory *m = c->memory;
  Solver *s = c->solver;
  Task *task = s->task;
  const double begins = time + (double)c->delay * task->dt;
  if (!judge_present(c, time)) return -BAD_REFERENCE;
  c->report->broken_now = c->conditions->broken_now || c->conditions->intruded >= 0;
  c->report->steered = c->supervisor ? c->supervisor->memory->steers : 0;
  c->report->timed_out = 1;
  if (resume_step(s) == FOUND) store_plan(m, s);
  m->samples =
      s->interrupted ? larger(m->samples, steps_passed(m, begins, task->dt)) : steps_passed(m, begins, task->dt);
  if (!follow_plan(m, s, begins, c->elapsed)) return FAILED;
  return c->report->broken_now != 0 || !is_feasible(s->best) ? VIOLATED : SOLVED;
}

/* Decide on the estimate, and return the status. */
static int decide_step(const Controller *c, double time, int brakes) {
  ControllerMemory *m = c->memory;
  const Observer *o = c->observer;
  const Solver *s = c->solver;
  const Conditions *conditions = c->conditions;
  const double dt = s->task->dt;
  if (!o->lost) m->seen = time;
  const int stopped = brakes || time - m->seen > c->max_blind + TIME_ROUNDING * dt;
  if (!stopped && has_work_left(c, time)) return carry_on(c, time);
  if (s->interrupted) give_up(c->solver);
  pose_previous(c);
  const OnPath place = find_on_path(c->goals, s->problem, o->observed, time, dt, c->report->fresh != 0, &m->lead);
  s->task->time = time + (double)c->delay * dt;
  if (!pose_task(c, time, place.lag)) return -BAD_REFERENCE;
  if (c->supervisor && m->seen > NEVER &&
      !supervise(c->supervisor, s->task, o->agents, (int)o->lost, place.departure, stopped))
    return -HOOK_FAILED;
  const int outcome = find_plan(c, place.lag, stopped);
  c->report->outcome = outcome;
  c->report->broken_now = conditions->broken_now || conditions->intruded >= 0;
  /* No input puts a leader back within its limits at once. The one that comes nearest is the one to give. */
  if (outcome != FOUND && !(outcome == INFEASIBLE && conditions->by_leaders))
    return c->falls_back && follow_plan(m, s, s->task->time, c->elapsed) ? FALLBACK : FAILED;
  if (!s->interrupted) m->samples = 0;
  remember_plan(m, s);
  c->report->timed_out = (double)s->deadline->reached;
  if (stopped) return STOPPED;
  /* Only a solver that has run out of time returns a plan that breaks a hard row. */
  return c->report->broken_now != 0 || !is_feasible(s->best) ? VIOLATED : SOLVED;
}

/* Take the step at the clock's `reading`, and return its status. The input to send is then the last of `sent`. After
   one that is refused or has `FAILED`, call `undo_step`. `applied` may be null, and with `brakes` the leaders do so. */
API int take_step(Controller *c, double reading, const Measurement *measurement, const double *applied, Int brakes) {
  ControllerMemory *m = c->memory;
  Observer *o = c->observer;
  Report *report = c->report;
  const double time = reading - c->start;
  back_up(c->backup);
  if (!(fabs(time) < -NEVER / 2)) return -BAD_TIME;
  if (measurement->count < 0 || (measurement->count > 0 && !measurement->agents)) return -BAD_COUNT;
  *report = (Report){.restarted = m->started != 0 && time <= m->time};
  /* A frame that has come late is no reason to forget what a filter has learnt. */
  const int late = c->learns && m->time - time <= (double)c->steps * c->solver->task->dt;
  o->past->known = m->started != 0 && (report->restarted == 0 || late);
  report->fresh = !o->past->known;
  if (o->past->known) scale_task(c, o->memory->state), recall(m, c->solver, o, time, applied ? applied : m->sent);
  else forget_run(c);
  recall_inputs(c, time, applied);

  /* A run must start inside the domain, but a controller that is to fall back must survive a repeated stamp. */
  c->strict = !o->past->known && !brakes && !(report->restarted != 0 && c->falls_back);
  int fault = c->observe_in_python ? (int)fmin(c->observe_in_python(), HOOK_FAILED)
                                   : observe_plant(o, time, measurement, c->strict);
  /* Before the first measurement the crowd may be anywhere. The leaders wait, and nothing is remembered. */
  const int waiting = fault == NOTHING_TO_START_FROM && (brakes || c->max_blind < INFINITY);
  if (waiting) {
    const Measurement unseen = {c->unseen_count, measurement->partial, 0, c->unseen, 0, measurement->leaders};
    fault = observe_plant(o, time, &unseen, 0);
    o->lost = 1;
  }
  if (fault) return -fault;
  report->lost = (double)o->lost;
  report->outside = (double)o->sensor->outside;
  report->doubt = (double)o->sensor->doubt;
  report->mismatch = o->mismatch;
  const int status = decide_step(c, time, (int)brakes);
  m->started = !waiting;
  m->time = time;
  return status;
}
