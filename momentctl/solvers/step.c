/* The budget of one step of a controller: one iteration where that will do, and more where it will not. */
#include "solvers/dead_ends.c"

/* The first step has no earlier solution to start from, and takes this many full steps. Later ones take one. */
#define FIRST_FULL_STEPS 4
/* The most iterations from one start, those that restore broken rows included. */
#define STEP_ITERATIONS 12
#define STEP_TOLERANCE 1e-3
/* The damping is handed on from step to step within these. The least leaves the step of a linear problem nearly
   exact. */
#define LEAST_HANDED_ON 3e-4
#define MOST_HANDED_ON 100.0
/* An iterate that is cut short before it is restored is kept if the rows hold over this share of the horizon, which
   leaves the next samples time to go on with it. Going back to the last feasible one would repeat the same step. */
#define SAFE_SHARE 0.25
/* The factor by which the damping follows whether a step that was taken on trust was short. */
#define SHORTENING 2.0

/* What `guess` is: one of its own, the last step's solution, or nearly the solution. */
enum { COLD, SHIFTED, NEARLY_SOLVED };

static int is_safe_for_now(const Solver *s) {
  return (double)safe_intervals(s->problem, s->task, s->current, 0) >= SAFE_SHARE * (double)s->problem->intervals;
}

/* With no time for a roll-out, take what the QP has so far on trust: as much of its step as is short, or all of one
   that has rows to restore. The next solve's roll-out then shows what it does. Return whether it was taken. */
static int take_on_trust(Solver *s) {
  const Program *qp = s->subproblem->program;
  if (s->phase == AT_START || !s->rolled_out || qp->count == 0 || qp->interior_point->iterations == 0) return 0;
  const double share = smaller(SHORT_STEP / longest_change(s), 1);
  const double allowed = s->phase == IN_SEARCH ? larger(s->current->broken, CLEAR_BY) : ROW_TOLERANCE;
  if (!extrapolate(s, s->current->broken > CLEAR_BY ? 1 : share) || s->trial->broken > allowed) return 0;
  accept_trial(s, 0);
  s->memory->damping =
      share < 1 ? smaller(s->memory->damping * SHORTENING, HEAVY_DAMPING) : s->memory->damping / SHORTENING;
  return 1;
}

/* If a solve's work is lost, the next must not repeat it. */
SHARED void give_up(const Solver *s) {
  if (s->budget->full_steps > 0 || !is_feasible(s->current))
    s->memory->damping = clip(DAMPING_FACTOR * s->memory->damping, FIRST_DAMPING, MOST_HANDED_ON);
}

/* Go on with the solve that began with that `outcome`, and return its own. */
static int continue_step(Solver *s, int outcome) {
  SolverMemory *memory = s->memory;
  int is_cut = 0;
  if (outcome == FOUND) {
    if (iterate(s, s->budget) != FOUND) return BROKE_DOWN;
    is_cut = (int)s->deadline->reached;
    s->interrupted = is_cut && !take_on_trust(s);
    if (is_cut && is_safe_for_now(s)) copy_trajectory(s->best, s->current);
    if (!is_cut && !is_feasible(s->current)) give_up(s);
  }
  if (s->interrupted) return FOUND;
  if (!is_cut && is_feasible(s->best)) avert(s);
  else if (!is_cut) outcome = escape(s);
  memory->damping = clip(memory->damping, LEAST_HANDED_ON, MOST_HANDED_ON);
  memory->restoration = smaller(memory->restoration, MOST_HANDED_ON);
  if (s->best->broken == INFINITY) return outcome;
  return is_feasible(s->best) || s->deadline->reached ? FOUND : INFEASIBLE;
}

/* Solve the task from `guess`, and leave the result in `best`. That breaks a hard row only if the outcome is
   `INFEASIBLE`, or if the deadline was reached. The roll-out of `guess` starts whatever the time is. */
API int solve_step(Solver *s, const double *guess, Int warmth) {
  SolverMemory *memory = s->memory;
  *s->budget = (Budget){
      STEP_ITERATIONS, warmth == COLD ? FIRST_FULL_STEPS : 1, 1, warmth != COLD, STEP_TOLERANCE, LEAST_HANDED_ON, 0, 0};
  s->deadline->reached = s->interrupted = 0;
  if (warmth != SHIFTED)
    memory->damping = warmth == COLD ? FIRST_DAMPING : LEAST_HANDED_ON, memory->restoration = HEAVY_DAMPING;
  s->deadline->work = NO_WORK;
  begin_work(s->deadline, ROLLOUT);
  const int outcome = begin_task(s, guess);
  /* A row that breaks soon needs every input. */
  if (outcome == FOUND && !is_safe_for_now(s)) s->subproblem->program->frozen = 0;
  return continue_step(s, outcome);
}

/* The same for the task of a solve that was `interrupted`, from where it stopped. */
SHARED int resume_step(Solver *s) {
  s->deadline->reached = s->interrupted = 0;
  s->deadline->owed = 1;
  s->deadline->work = NO_WORK;
  s->budget->full_steps = fewer(s->budget->full_steps, 1);
  s->budget->overdue = 1;
  const int outcome = continue_step(s, FOUND);
  s->deadline->owed = 0;
  return outcome;
}
