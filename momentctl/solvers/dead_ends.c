/* Other starts for a controller whose local solution leads nowhere.

   An obstacle that is met head-on shows no linearisation which way to go round it. And leaders that can only push may
   leave a crowd to drift into a constraint, though they could stop it from the other side. Both need a different
   manoeuvre rather than a better step: a sidestep of the whole team, or a new course for one leader. */
#include "native/random.c"
#include "solvers/gauss_newton.c"

/* The iterations from each start, and the most directions. They bound the work of a step that fails. */
#define RESTART_ITERATIONS 8
#define MOST_SIDESTEP_AXES 3
/* A sidestep has this share of the inputs' size, for this share of the horizon. */
#define SIDESTEP_SIZE 0.7
#define SIDESTEP_TIME 0.3
/* By the end of the horizon the inputs have had time to restore any margin. If this share of one is still lost there,
   the row will break later. Another manoeuvre replaces the present one if it loses at most the second share as much. */
#define LOST_RESERVE 0.1
#define CLEARLY_BETTER 0.5
/* The random courses that a step then compares if the whole margin is lost. A smaller loss leaves later steps time. */
#define COURSES 48

/* Iterate on a new manoeuvre as a plan would, for at most that many steps once it is feasible. */
static int restart(Solver *s, Int full_steps) {
  Budget budget = {RESTART_ITERATIONS, full_steps, 0, 0, 1e-3, 0, 0, 0};
  s->subproblem->program->frozen = 0;
  return iterate_afresh(s, &budget);
}

/* Start from rest and then from each sidestep, until one keeps the hard rows. Return how the first that failed
   ended. */
static int escape(Solver *s) {
  const Int m = s->input_size;
  int failure = FOUND;
  for (int k = -1; k < 2 * fewer(s->axis_count, MOST_SIDESTEP_AXES) && !is_feasible(s->best); k++) {
    if (s->best->broken < INFINITY && !allows_rollout(s->deadline)) break;
    clear(s->held->inputs, s->steps * m);
    EACH(i, (Int)ceil(SIDESTEP_TIME * (double)s->steps) * m) {
      if (k >= 0 && s->axes[i % m] == k / 2)
        s->held->inputs[i] = (k % 2 ? -1 : 1) * SIDESTEP_SIZE * s->task->sizes[i % m];
    }
    int outcome = start_from(s, s->held->inputs);
    if (outcome == FOUND) outcome = restart(s, is_feasible(s->current) ? 1 : RESTART_ITERATIONS);
    if (failure == FOUND) failure = outcome;
  }
  return failure;
}

/* The largest share of its margin that a hard row on the followers lacks at the end of the horizon: in `trajectory`, or
   without one as the last QP has predicted. */
static double lost_reserve(const Solver *s, const Trajectory *trajectory) {
  const Problem *p = s->problem;
  const Int last = (p->intervals - 1) * p->row_count;
  double lost = -INFINITY;
  EACH(i, p->row_count) {
    if (!p->on_followers[i] || p->soft[i] != 0) continue;
    const double predicted = s->subproblem->program->reached[program_row(s, (int)p->intervals - 1, i)];
    const double value = trajectory ? row_value(s->task, trajectory, last, i) : predicted;
    lost = larger(lost, -value * s->task->row_scales[i] / fabs(s->task->margins[last + i]));
  }
  return lost;
}

/* Roll out the held inputs, but with one leader on a random input until it meets a constraint. There it turns, and at
   the next it rests, as no linearisation could draw back a leader that had jumped a fence. */
static int try_course(Solver *s, Random *random) {
  const Problem *p = s->problem;
  const Int m = s->input_size, actor = below(random, s->actor_count);
  double direction[m];
  Int first = 0;
  copy(s->trial->inputs, s->held->inputs, s->steps * m);
  EACH(leg, 3) {
    double largest = TINY;
    draw_normal(random, direction, m);
    EACH(j, m)
      if (s->actors[j] == actor) largest = larger(largest, fabs(direction[j]));
    for (Int k = first; k < s->steps; k++)
      EACH(j, m)
        if (s->actors[j] == actor) s->trial->inputs[k * m + j] = (leg < 2) * direction[j] / largest * s->task->sizes[j];
    if (roll_trial(s, 0) != FOUND) return 0;
    first = safe_intervals(p, s->task, s->trial, 1) / p->checks;
    if (first == s->steps || !allows_rollout(s->deadline)) break;
  }
  return 1;
}

/* If the best trajectory heads for a dead end, and a few straight courses find a way out, take that. */
static void avert(Solver *s) {
  const double lost = lost_reserve(s, s->best);
  /* A margin that only the last step's own error lost is restored by the next. */
  if (lost <= LOST_RESERVE || lost_reserve(s, 0) <= LOST_RESERVE) return;
  const SolverMemory memory = *s->memory;
  /* Seeded by the step, so that successive steps try other courses. */
  Random random = seeded(0, round(s->task->time / s->task->dt));
  double least = INFINITY;
  copy_trajectory(s->held, s->best);
  for (int k = 0; k < COURSES * smaller(lost, 1) && allows_rollout(s->deadline); k++) {
    if (!try_course(s, &random) || !(lost_reserve(s, s->trial) < least)) continue;
    least = lost_reserve(s, s->trial);
    copy_trajectory(s->current, s->trial);
  }
  s->best->broken = INFINITY;
  if (least <= lost && allows_rollout(s->deadline) && start_from(s, s->current->inputs) == FOUND)
    restart(s, RESTART_ITERATIONS);
  if (is_feasible(s->best) && lost_reserve(s, s->best) <= CLEARLY_BETTER * lost) return;
  copy_trajectory(s->best, s->held);
  *s->memory = memory;
}
