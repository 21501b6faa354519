/* Decide whether there is time for the next piece of work, from how long such pieces took. */
#include "native/base.h"

/* A piece of work is expected to take this much longer than the last of its kind, for jitter. */
#define JITTER 1.25
/* One that took more than this many times as long as the last was held up by something else. */
#define HELD_UP 3.0

enum { NO_WORK, ROLLOUT, LINEARIZATION, PIECE_OF_PROGRAM };

/* The reading of `clock` by which a solve must end. If that is infinite, the clock is never read. */
typedef struct {
  Hook clock;
  double until;
  double began; /* When the present `work` did. */
  Int work;
  Int owed; /* Whether the next piece is done whatever the time is, as otherwise a step would do nothing. */
  Int reached; /* Whether any work was refused. */
  double *seconds; /* (4) What each kind of work is expected to take. */
} Deadline;

/* Note that one piece of work has ended, and that one of that `kind` begins. */
SHARED void begin_work(Deadline *d, int kind) {
  if (d->until == INFINITY) return;
  const double now = d->clock(), last = d->seconds[d->work];
  d->seconds[d->work] = last > 0 ? smaller(now - d->began, HELD_UP * last) : now - d->began;
  d->began = now;
  d->work = kind;
}

/* Begin such work if there is time for it, and return whether there is. */
SHARED int allows(Deadline *d, int kind) {
  if (d->reached) return 0;
  begin_work(d, kind);
  d->reached = d->until < INFINITY && !d->owed && !(d->began + JITTER * d->seconds[kind] <= d->until);
  d->owed = 0;
  if (d->reached) d->work = NO_WORK;
  return !d->reached;
}

SHARED int allows_rollout(Deadline *d) { return allows(d, ROLLOUT); }
