/* Solve the program of program.py, in pieces of work between which a deadline may interrupt it.

   The active-set method is exact, and far quicker while few constraints bind. The interior-point method takes over
   where too many do, or where rounding spoils the step. */
#include "solvers/qp/active_set.c"
#include "solvers/qp/interior_point.c"

/* The most rounds of the first, and the most iterations of the second. */
#define MOST_ROUNDS 30
#define MOST_ITERATIONS 40

/* Do the next piece of work, which is the first if `count` is zero. Unless more are needed, `objective` is then set,
   and is NaN if a recursion has broken down. */
SHARED int advance_program(Program *p) {
  InteriorPoint *interior = p->interior_point;
  if (p->count == 0) interior->iterations = -1;
  int status = interior->iterations < 0 ? advance_active_set(p) : advance_interior_point(p);
  const int broken = status == GIVEN_UP && interior->iterations >= 0;
  p->count++;
  if (interior->iterations >= 0) {
    if (++interior->iterations == MOST_ITERATIONS && status == UNFINISHED) status = GIVEN_UP;
  } else if (status == GIVEN_UP || (status == UNFINISHED && p->count > MOST_ROUNDS)) {
    begin_interior_point(p);
    status = UNFINISHED;
  }
  if (status != UNFINISHED) p->objective = broken ? NAN : objective(p);
  return status;
}

/* Return whether it was solved to its tolerance. */
API int solve_program(Program *p) {
  int status = UNFINISHED;
  for (p->count = 0; status == UNFINISHED;) status = advance_program(p);
  return status == FINISHED;
}

/* Have the last recursion be one that holds the active rows. */
SHARED void hold_active_rows(Program *p) {
  if (p->interior_point->iterations >= 0 || !p->active_set->count) return;
  EACH_CONSTRAINT(p, c, r) p->stiffness[r] = p->multipliers[c] > 0 ? 1 / p->compliance[c] : 0;
  factor(p);
}

/* Fill `gains` from the last recursion, by substituting the earlier inputs into each one's gain. */
API void write_gains(Program *p) {
  SIZES(p);
  EACH(k, p->stages)
    EACH(j, m) {
      const double *row = AT(p->eliminated, k, m * wide) + j * wide;
      double *gain = p->product + j * narrow;
      copy(gain, row, narrow);
      multiply(gain, 0, (Factors){row + n, 0, 1}, p->product, narrow, 1, j, n, 1);
      copy(AT(p->gains, k, m * n) + j * n, gain, n);
    }
}
