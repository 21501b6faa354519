/* The one Gauss-Newton loop. A plan runs it to convergence, and a controller's step with a budget of one iteration.

   An iteration solves a QP at the current trajectory, and searches along its step. Trials are judged by the exact
   penalty cost + price |violation| (Nocedal and Wright, Numerical Optimization, chapter 18). A trial may be rolled out
   under the QP's feedback gains, as in differential dynamic programming. That keeps it near the predicted trajectory
   where the dynamics are unstable, and removes most of the error of curved constraints. */
#include "solvers/deadline.c"
#include "solvers/subproblem.c"

/* The Levenberg-Marquardt term, in units of cost, stands for the curvature that Gauss-Newton leaves out. That is all of
   it for a linear cost, and about 1 at most. It changes by the second number, or by its square. */
#define FIRST_DAMPING 0.3
#define DAMPING_FACTOR 5.0
#define MOST_DAMPING 1e5
/* After a warm start it falls by only this after a step that was not short. A much longer one would fail, and waste a
   sample. */
#define AFTER_A_LONG_STEP 2.0
/* Under more damping than this, a small gain shows only that the step was short. A step that only restores broken rows
   starts with it, since that should be the shortest that does. */
#define HEAVY_DAMPING 10.0
/* A trial is accepted if it lowers the merit by the first share of what the QP promised. The damping falls from the
   second, and faster from the third. */
#define ACCEPTED 0.05
#define AS_PREDICTED 0.6
#define EXACTLY_AS_PREDICTED 0.95
/* A promise below this many units of cost is rounding. Its trials fail by chance, which is no reason for more
   damping. */
#define COST_ROUNDING 1e-12
/* The iteration has settled once this many steps in a row have gained nothing worth having. */
#define IDLE_STEPS 2
/* If it stalls short of an optimum, the fault may be in the sensitivities, which are only as exact as the integrator.
   Its tolerance, as in rollout.py, is then divided by this factor, once. */
#define INTEGRATOR_TOLERANCE 1e-2
#define REFINEMENT 100.0

/* The penalty is exact once its price exceeds the norm of the multipliers. The floor covers rows that become active. */
#define PRICE_FACTOR 1.5
#define LEAST_PRICE 0.03
/* In real time, a full step is also accepted if it lowers the cost by this share, and breaks no row by more than this
   many scales, which the next iterations restore. */
#define FULL_STEP_GAIN 0.25
#define FULL_STEP_VIOLATION 0.2
/* And no trial is taken that breaks a row by more than this many scales, whatever it gains: a prediction through the
   middle of an obstacle shows no way out of it. */
#define RECOVERABLE 0.4
/* A step is short if it changes no input by more than this share of its size. It then needs no roll-out, if no state
   moves by more than the second share of its scale, and every hard row whose prediction is not exact stays this many
   scales clear. */
#define SHORT_STEP 0.3
#define SHORT_MOVE 0.6
#define CLEAR_BY 0.05
/* An input within this share of its size from a bound is put on it. */
#define SATURATED 2e-4
/* An input without bounds is sized as this many times the largest so far, or the speed that crosses the task. */
#define UNBOUNDED_SIZE 3.0

/* How a solve ends. */
enum { FOUND, INFEASIBLE, DIVERGED, NOT_FINITE, BROKE_DOWN };

/* Where an iteration goes on, if a deadline has interrupted it. */
enum { AT_START, IN_PROGRAM, IN_SEARCH };

/* The work that the loop may do. */
typedef struct {
  Int iterations;
  Int full_steps; /* After this many that lower the cost, it only restores broken rows. */
  Int real_time; /* Whether later solves go on from this one. */
  Int warm; /* Whether the start is nearly solved. */
  double tolerance; /* A gain of less than this share of the cost is not searched for. */
  double least_damping;
  Int overdue; /* Whether it has outlasted a sample, so that each trial would cost another. */
  Int taken; /* The iterations so far. */
} Budget;

/* The damping of a step that lowers the cost, and of one that only restores rows. */
typedef struct {
  double damping, restoration;
} SolverMemory;

typedef struct {
  Int steps, moving, input_size, actor_count, axis_count;
  Int rolled_out; /* Whether the roll-out's transitions are those of `current`. */
  Int linearized; /* Whether the program is. */
  Int phase, attempt; /* How far the present iteration has come, and its line search. */
  Int finished; /* Whether the last QP met its tolerance. */
  Int converged;
  Int interrupted; /* Whether a step's deadline has left its iteration unfinished. */
  double diverged_at;
  /* The damping of the states against that of the inputs. Under it the gains stay stabilising however heavy the damping
     is (Tassa, Erez and Todorov, 2012). */
  double state_damping;
  const Problem *problem;
  Task *task;
  Rollout *rollout;
  Subproblem *subproblem;
  Deadline *deadline;
  SolverMemory *memory;
  Budget *budget; /* What is left of a step's. */
  Trajectory *trial; /* Its inputs and states are the roll-out's. */
  Trajectory *current;
  Trajectory *best; /* The last iterate that kept the hard rows, or else the one that broke them least. */
  Trajectory *held;
  const Int *actors, *axes; /* For dead_ends.c: the number of each input's leader, and of its axis. */
  double *targets; /* (steps, moving) */
} Solver;

/* What a search found: the share of the step that was last tried, the fall of the merit, the fall that the QP promised
   for its whole step, and a gain that is not worth another iteration. */
typedef struct {
  double length, gain, promised, negligible;
} Progress;

/* Roll out the trial's inputs. Return how that ends. */
static int roll_trial(Solver *s, int feedback) {
  const Problem *p = s->problem;
  if (!feedback) admit_inputs(p, s->task, s->trial->inputs);
  s->rolled_out = 0;
  const int done = rollout(s->rollout, p->steps, p->checks, s->task->dt, feedback);
  s->diverged_at = s->task->time + done * s->task->dt;
  const int outcome = done < p->steps ? DIVERGED : judge(p, s->task, s->trial) ? FOUND : NOT_FINITE;
  return outcome;
}

static void accept_trial(Solver *s, int rolled_out) {
  copy_trajectory(s->current, s->trial);
  s->rolled_out = rolled_out;
  s->linearized = 0;
  s->phase = AT_START;
  if (is_feasible(s->current) || s->current->broken < s->best->broken) copy_trajectory(s->best, s->current);
}

/* Make `inputs` the current iterate. */
static int start_from(Solver *s, const double *inputs) {
  copy(s->trial->inputs, inputs, s->steps * s->input_size);
  const int outcome = roll_trial(s, 0);
  if (outcome == FOUND) accept_trial(s, 1);
  return outcome;
}

/* Begin on the task as it stands, from `inputs`. They also show how large those without bounds are. */
API int begin_task(Solver *s, const double *inputs) {
  const Problem *p = s->problem;
  const Task *task = s->task;
  const Int m = p->input_size;
  double largest = task->length / ((double)p->steps * task->dt);
  EACH(i, p->steps * m) largest = larger(largest, fabs(clip(inputs[i], p->bounds[i % m], p->bounds[m + i % m])));
  EACH(j, m) {
    task->sizes[j] = smaller(larger((p->bounds[m + j] - p->bounds[j]) / 2, 0x1p-52), UNBOUNDED_SIZE * largest);
    EACH(k, p->steps)
      task->changes[k * m + j] = isfinite(p->max_rate[j]) ? (k ? task->dt : task->elapsed) * p->max_rate[j] : INFINITY;
  }
  copy(s->rollout->states, task->start, p->state_size);
  EACH(i, p->moving) s->rollout->allowed[i] = INTEGRATOR_TOLERANCE * task->scale[i];
  s->best->broken = INFINITY;
  s->converged = 0;
  return start_from(s, inputs);
}

/* Pose the QP at the current iterate. Changing all inputs by their size costs `damping` units more. */
static void begin_subproblem(Solver *s, double damping) {
  const Problem *p = s->problem;
  Program *qp = s->subproblem->program;
  const double each_step = 2 * damping / (double)p->steps;
  EACH(j, p->input_size) qp->damping[qp->states + j] = each_step / (double)p->input_size / square(s->task->sizes[j]);
  EACH(i, p->moving)
    qp->damping[s->subproblem->lag + i] = s->state_damping * each_step / (double)p->moving / square(s->task->scale[i]);
  qp->count = 0;
  s->phase = IN_PROGRAM;
}

/* Work on it while there is time. Once it is solved, the search is next. */
static void solve_subproblem(Solver *s) {
  Program *qp = s->subproblem->program;
  int status = UNFINISHED;
  while (status == UNFINISHED) {
    if (!allows(s->deadline, PIECE_OF_PROGRAM)) return;
    status = advance_program(qp);
  }
  s->finished = status == FINISHED;
  if (!isfinite(qp->objective) && s->rolled_out) {
    limit_sensitivities(s->subproblem, s->problem, s->task, s->rollout);
    s->finished = solve_program(qp);
  }
  s->phase = IN_SEARCH;
  s->attempt = 0;
}

/* The QP's change of the input of step k. */
static const double *input_step(const Solver *s, int k) {
  const Program *qp = s->subproblem->program;
  return AT(qp->step, k, PADDED(qp->states + qp->inputs)) + qp->states;
}

/* Give the trial the current inputs, moved by that share of the QP's step. */
static void move_inputs(const Solver *s, double share) {
  const Int m = s->input_size;
  EACH(k, s->steps)
    EACH(j, m) {
      double input = s->current->inputs[k * m + j] + share * input_step(s, k)[j];
      /* An interior-point method stops just short of the bounds. */
      EACH(side, 2 * (s->subproblem->program->count > 1)) {
        const double bound = s->problem->bounds[side * m + j];
        if (fabs(input - bound) < SATURATED * s->task->sizes[j]) input = bound;
      }
      s->trial->inputs[k * m + j] = input;
    }
}

/* Let the trial be that share of the QP's step, to first order. Return whether it is finite. */
static int extrapolate(Solver *s, double share) {
  move_inputs(s, share);
  admit_inputs(s->problem, s->task, s->trial->inputs);
  copy(s->trial->states, s->current->states, (s->problem->intervals + 1) * s->problem->state_size);
  move_states(s->subproblem, s->problem, s->rollout, share);
  return judge(s->problem, s->task, s->trial);
}

/* The most by which the QP's step changes an input, as a share of its size. */
static double longest_change(const Solver *s) {
  double longest = 0;
  EACH(k, s->steps)
    EACH(j, s->input_size) longest = larger(longest, fabs(input_step(s, k)[j]) / s->task->sizes[j]);
  return longest;
}

/* Whether the QP's step keeps the hard rows so safely that it needs no roll-out. */
static int is_safe_step(const Solver *s) {
  const Problem *p = s->problem;
  const Program *qp = s->subproblem->program;
  EACH(k, p->steps) {
    EACH(check, p->checks)
      EACH(i, p->row_count) {
        const Int c = k * qp->constraints + check * p->row_count + i;
        /* In a short step, a row's linearisation errs by less than the change that it predicts. */
        if (p->uncertain[i] && !(smaller(qp->reached[c], 2 * qp->reached[c] - qp->values[c]) > CLEAR_BY)) return 0;
      }
    /* Far along an unstable prediction, even a short step moves the states beyond their linearisation. */
    const double *moved = input_step(s, k) - p->moving;
    EACH(i, p->moving)
      if (fabs(moved[i]) > SHORT_MOVE * s->task->scale[i]) return 0;
  }
  return s->finished && longest_change(s) <= SHORT_STEP;
}

/* The index in the program of the row that is `at + row` in a trajectory, where `at` begins an interval. */
INLINE Int program_row(const Solver *s, int interval, int row) {
  const Problem *p = s->problem;
  return interval / p->checks * s->subproblem->program->constraints + interval % p->checks * p->row_count + row;
}

/* The cost plus `price` times the violation, where each hard row is allowed what the QP let it yield. */
static double merit(const Solver *s, const Trajectory *trajectory, double price) {
  const Problem *p = s->problem;
  const Program *qp = s->subproblem->program;
  double squares = 0;
  EACH(k, p->intervals)
    EACH(i, p->row_count) {
      if (p->soft[i] != 0 || trajectory->rows[k * p->row_count + i] >= s->task->margins[k * p->row_count + i]) continue;
      const Int c = program_row(s, k, i);
      squares += square(
          smaller(row_value(s->task, trajectory, k * p->row_count, i) + qp->multipliers[c] * qp->compliance[c], 0));
    }
  return trajectory->cost + price * sqrt(squares);
}

/* Return the cost that the QP predicts after its step, and write the `price` of the merit. */
static double predicted_cost(const Solver *s, double *price) {
  const Problem *p = s->problem;
  const Program *qp = s->subproblem->program;
  double cost = s->current->cost - s->current->soft_cost + qp->objective * s->subproblem->unit, squares = 0;
  EACH(k, p->intervals) {
    const Int first = program_row(s, k, 0);
    EACH(i, p->row_count) {
      if (p->soft[i] == 0) squares += square(qp->multipliers[first + i]);
      else cost += soft_weight(p, s->task, i) * square(smaller(qp->reached[first + i], 0));
    }
  }
  *price = larger(PRICE_FACTOR * sqrt(squares), LEAST_PRICE) * s->subproblem->unit;
  return cost;
}

/* Roll out that share of the QP's step, with or without its `feedback`. Return whether that stays finite. */
static int try_step(Solver *s, double share, int feedback) {
  const Problem *p = s->problem;
  move_inputs(s, share);
  if (feedback) {
    write_gains(s->subproblem->program);
    EACH(k, p->steps) {
      double *target = AT(s->targets, k, p->moving);
      copy(target, AT(s->current->states, k * p->checks, p->state_size), p->moving);
      accumulate(target, share, input_step(s, k) - p->moving, p->moving);
    }
  }
  return roll_trial(s, feedback) == FOUND;
}

/* Try the whole step as it last succeeded, then with the `feedback` switched, and then shorter ones, until one
   gains. */
static Progress line_search(Solver *s, const Budget *budget, int full_step, int *feedback) {
  const double lengths[] = {1, 1, 0.4, 0.1}, broken = s->current->broken;
  const int feedbacks[] = {*feedback, !*feedback, *feedback, 1};
  double price;
  const double predicted = predicted_cost(s, &price), before = merit(s, s->current, price);
  /* What the violation costs counts too, so that a problem with no feasible point also settles. */
  Progress progress = {1, 0, before - predicted, budget->tolerance * (s->current->size + price * broken)};
  /* A plan's feedback holds the active rows, and so follows their curves. A step has no time for that recursion. */
  if (!budget->real_time && s->attempt == 0) hold_active_rows(s->subproblem->program);
  for (; s->attempt < 4; s->attempt++) {
    const Int k = s->attempt;
    if (!allows_rollout(s->deadline)) return progress;
    progress.length = lengths[k];
    if (!try_step(s, lengths[k], feedbacks[k])) continue;
    if (budget->real_time && s->trial->broken > larger(broken, RECOVERABLE)) continue;
    const double gain = before - merit(s, s->trial, price), saved = s->current->cost - s->trial->cost;
    const double expected = larger(lengths[k] * progress.promised, 0);
    const int accepted = gain >= ACCEPTED * expected;
    const int tolerated = saved > FULL_STEP_GAIN * expected && s->trial->broken <= larger(broken, FULL_STEP_VIOLATION);
    if (accepted || (budget->real_time && full_step && tolerated)) {
      progress.gain = accepted ? gain : saved;
      *feedback = feedbacks[k];
      accept_trial(s, 1);
      break;
    }
    if (progress.promised <= progress.negligible) break;
  }
  s->phase = AT_START;
  return progress;
}

static double next_damping(const Solver *s, const Budget *budget, double damping, Progress progress) {
  if (fabs(progress.promised) <= COST_ROUNDING * s->subproblem->unit) return damping / DAMPING_FACTOR;
  if (progress.gain <= 0 && progress.promised <= progress.negligible) return damping;
  /* A plan can converge only under light damping, so it does not leap past the last of that. */
  const double most = !budget->real_time && damping < HEAVY_DAMPING ? HEAVY_DAMPING : INFINITY;
  if (progress.gain <= 0 || progress.length < 1) return smaller(damping * DAMPING_FACTOR / progress.length, most);
  if (!is_feasible(s->current) || progress.gain < AS_PREDICTED * progress.promised) return damping;
  if (budget->warm && longest_change(s) > SHORT_STEP) return damping / AFTER_A_LONG_STEP;
  return damping / (progress.gain < EXACTLY_AS_PREDICTED * progress.promised ? DAMPING_FACTOR : square(DAMPING_FACTOR));
}

/* Have the program stand at the current iterate. Return whether there was time. */
static int prepare(Solver *s) {
  if (s->linearized && s->rolled_out) return 1;
  /* Trials that were rejected have overwritten the transitions. */
  if (!s->rolled_out && (!allows_rollout(s->deadline) || start_from(s, s->current->inputs) != FOUND)) return 0;
  if (!allows(s->deadline, LINEARIZATION)) return 0;
  linearize_at(s->subproblem, s->problem, s->task, s->rollout, s->current);
  return (int)(s->linearized = 1);
}

/* Iterate from the current trajectory within the `budget`, and return `FOUND` unless a QP breaks down. */
API int iterate(Solver *s, Budget *budget) {
  SolverMemory *memory = s->memory;
  int idle = 0, refined = 0, feedback = s->state_damping > 0;
  for (; budget->taken < budget->iterations; budget->taken++) {
    const int full_step = budget->full_steps > 0;
    if (is_feasible(s->current)) memory->restoration = HEAVY_DAMPING;
    if (!full_step && is_feasible(s->current)) break;
    double *damping = full_step ? &memory->damping : &memory->restoration;
    if (*damping > MOST_DAMPING) break;
    if (s->phase == AT_START && prepare(s)) begin_subproblem(s, *damping);
    const int is_new = s->phase == IN_PROGRAM;
    if (is_new) solve_subproblem(s);
    if (s->phase != IN_SEARCH) break;
    if (!isfinite(s->subproblem->program->objective)) return BROKE_DOWN;
    if (budget->warm && budget->taken == 0 && s->attempt == 0 && is_safe_step(s) && extrapolate(s, 1) &&
        is_feasible(s->trial)) {
      accept_trial(s, 0);
      budget->full_steps = 0;
      *damping = larger(*damping / DAMPING_FACTOR, budget->least_damping);
      break;
    }
    s->deadline->reached |= is_new && budget->overdue;
    const int light = *damping <= HEAVY_DAMPING;
    const Progress progress = line_search(s, budget, full_step, &feedback);
    if (s->phase != AT_START) break;
    *damping = larger(next_damping(s, budget, *damping, progress), full_step ? budget->least_damping : HEAVY_DAMPING);
    idle = larger(progress.gain, progress.length * progress.promised) > progress.negligible ? 0 : idle + 1;
    if (progress.gain > 0 || progress.promised <= progress.negligible) budget->full_steps--;
    if (idle >= IDLE_STEPS && light && is_feasible(s->current)) {
      s->converged = s->finished;
      break;
    }
    if (budget->real_time || (light && idle < IDLE_STEPS)) continue;
    if (refined && idle >= IDLE_STEPS) break;
    if (refined) continue;
    rescale(s->rollout->allowed, 1 / REFINEMENT, s->moving);
    s->rolled_out = idle = 0;
    memory->damping = FIRST_DAMPING;
    refined = 1;
  }
  return FOUND;
}

/* Leave in the program the gains of the current trajectory under that `damping`, with no constraint holding them. */
API int find_gains(Solver *s, double damping) {
  Program *qp = s->subproblem->program;
  linearize_at(s->subproblem, s->problem, s->task, s->rollout, s->current);
  begin_subproblem(s, damping);
  s->phase = AT_START;
  if (advance_active_set(qp) == GIVEN_UP) return BROKE_DOWN;
  write_gains(qp);
  return FOUND;
}

/* The same as `iterate`, but with the damping of a new problem. */
API int iterate_afresh(Solver *s, Budget *budget) {
  s->memory->damping = FIRST_DAMPING;
  s->memory->restoration = HEAVY_DAMPING;
  return iterate(s, budget);
}
