/* What a controller is after, in the arrays of each step's task.

   A plan that gathers the agents is followed as a path, not as a timetable: its clock reads the time at which the plan
   was most like the present. Leaders that kept to the timetable would overtake a slow flock, and drive it back. */
#include "mpc/signals.c"
#include "native/algebra.c"
#include "solvers/trajectory.c"

/* After a running plan ends, its goals' weights are multiplied by this. A plan may end in motion while its references
   stop dead, and braking for that would make the arrival late. */
#define WEIGHT_PAST_THE_END 1e-3
/* Times that are equal but for rounding differ by less than this share of dt. */
#define TIME_ROUNDING 1e-6

typedef struct {
  Int first; /* Where its entries begin among those of all goals. */
  Int on_path; /* Whether its reference is the plan that is followed as a path. */
  Int names_places; /* Whether its reference consists of positions. */
  Int settable; /* Whether it has a reference that a user may change. */
  double end; /* When its reference ends, if that is a plan; else infinite. */
  Signal *reference;
} Goal;

/* `count` goals of `size` entries in all. */
typedef struct {
  Int steps, count, size, path_count, path_size;
  double end; /* When the shortest plan ends. */
  Goal *const *goals;
  const double *roots, *prices;
  const double *places; /* The least and the greatest corner of the places that the goals name for good. */
  Signal *guide; /* The inputs of a plan, which take each leader past each obstacle on the planned side. Or null. */
  /* A path's times, and its samples in the metric of the cost. The metric has a row for each entry of w. */
  const double *path_times, *path, *metric;
  double *references; /* (steps, size) */
  double *fading; /* (steps, size) The factor on each row of the roots. */
} Goals;

/* Where a plant is on a path. */
typedef struct {
  double lag; /* How far it is behind the clock. */
  double departure; /* About how far it is from the nearest place, as a length. */
} OnPath;

/* Find the plant with the w `observed` on the path at `time`. `lead` is how far it was ahead at the `first` step. */
SHARED OnPath find_on_path(const Goals *g, const Problem *p, const double *observed, double time, double dt, int first,
                           double *lead) {
  if (first) *lead = 0;
  if (!g->path_count) return (OnPath){0, 0};
  double seen[g->path_size], least = INFINITY, least_passed = INFINITY;
  Int nearest = 0, nearest_passed = 0, passed = 0;
  matrix_product(seen, observed, g->metric, 1, p->observed_size, g->path_size);
  EACH(k, g->path_count) {
    const double cost = squared_gap(AT(g->path, k, g->path_size), seen, g->path_size);
    if (cost < least) least = cost, nearest = k;
  }
  if (first) *lead = larger(g->path_times[nearest] - time, 0);
  for (; passed < g->path_count && (!passed || g->path_times[passed] <= time + *lead + TIME_ROUNDING * dt); passed++) {
    const double cost = squared_gap(AT(g->path, passed, g->path_size), seen, g->path_size);
    /* Of equal costs the latest counts, so that a pause in the plan holds nothing up. */
    if (cost <= least_passed) least_passed = cost, nearest_passed = passed;
  }
  return (OnPath){nearest_passed == passed - 1 ? -*lead : time - g->path_times[nearest_passed], sqrt(least)};
}

/* Fill `references` and `fading` for the horizon that starts at `time`. Return whether they are finite. */
SHARED int sample_goals(const Goals *g, double time, double dt, double lag) {
  EACH(n, g->count) {
    const Goal *goal = g->goals[n];
    const double first = time + dt - (goal->on_path ? lag : 0);
    if (!sample_signal(goal->reference, first, dt, g->steps, g->references + goal->first, g->size)) return 0;
    const double steps_left = (goal->end - time) / dt + TIME_ROUNDING;
    EACH(k, g->steps) {
      const int past = !goal->on_path && steps_left >= 0.5 && k + 0.5 > steps_left;
      fill(AT(g->fading, k, g->size) + goal->first, past ? sqrt(WEIGHT_PAST_THE_END) : 1, goal->reference->size);
    }
  }
  return 1;
}

SHARED void pose_goals(const Goals *g, const Task *task) {
  copy(task->references, g->references, g->steps * g->size);
  copy(task->prices, g->prices, g->steps * g->size);
  EACH(row, g->steps * g->size)
    EACH(j, g->size) task->roots[row * g->size + j] = g->fading[row] * g->roots[row * g->size + j];
}

SHARED void pose_no_goals(const Task *task) {
  clear(task->references, task->steps * task->tracked);
  clear(task->prices, task->steps * task->tracked);
  clear(task->roots, task->steps * task->tracked * task->tracked);
}

/* Widen the box between `corners` on `d` axes to hold `count` coordinates of points. */
SHARED void include_places(double *corners, Int d, const double *places, Int count) {
  EACH(i, count) {
    corners[i % d] = smaller(corners[i % d], places[i]);
    corners[d + i % d] = larger(corners[d + i % d], places[i]);
  }
}

/* Widen it to the places that the goals name: over the horizon from `time`, and to the end of any plan. */
SHARED int include_goals(const Goals *g, double time, double dt, Int d, double *corners) {
  if (g->places) include_places(corners, d, g->places, 2 * d);
  const double firsts[] = {time + dt, time}, steps[] = {dt, (g->end - time) / larger((double)g->steps - 1, 1)};
  EACH(pass, 1 + (time < g->end && g->end < INFINITY))
    EACH(n, g->count) {
      Signal *reference = g->goals[n]->reference;
      if (!g->goals[n]->names_places) continue;
      if (!sample_signal(reference, firsts[pass], steps[pass], g->steps, g->references, reference->size)) return 0;
      include_places(corners, d, g->references, g->steps * reference->size);
    }
  return 1;
}
