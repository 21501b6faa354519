/* Watch a drive, and choose what steers it: the local solver on the goals, or a law of posts. */
#include "mpc/goals.c"
#include "mpc/pilot.c"

/* The way left has shrunk once it is below its least so far by this share of that, or by this share of the first
   way. */
#define PROGRESS_GAIN 0.05
#define PROGRESS_OF_FIRST 0.02
/* No drive counts as stalled within this many horizons. */
#define LEAST_PATIENCE 2.0
/* A path is given up once the crowd is this many of the leaders' ranges from it. */
#define OFF_THE_PATH 0.5
/* So it is if the goal is met, but its reserve of agents is this far off: they may draw the rest out again. */
#define LEFT_BEHIND 0.15

/* A `Gather`. Its reserve is the share `aim`, which is to end a `margin` inside. */
typedef struct {
  double share, aim, margin;
  const Law *distance;
} Pen;

typedef struct {
  double watching; /* Whether the drive has begun. */
  double first, left; /* The way that the crowd had to go at the first step that had any, and now. */
  double least, since; /* When it last shrank, or when the controller last changed its manoeuvre. */
  double stalled, stalls; /* Whether it has not shrunk since that change, and how many such changes there have been. */
  double steers, taken_over; /* Whether the law has taken over, and after how many stalls. */
} SupervisorMemory;

/* A larger crowd is judged by a sample of `capacity` points. */
typedef struct {
  Int pen_count, capacity, width, count;
  Int leads; /* Whether the law steers from the first step on, rather than stands by. */
  Int time_to_tune;
  SupervisorMemory *memory;
  const Pen *const *pens;
  Pilot *pilot; /* Without one it only reports. */
  Hook find_cloud; /* Writes the points for a state that was made from moments. */
  double *points; /* (capacity, width) */
  double *weights, *ways; /* (capacity) */
  Int *order; /* (capacity) */
} Supervisor;

/* The RMS way that the nearest points still have to go to each pen, with or without its `reserve`. */
static double way_left(const Supervisor *s, int reserve) {
  double total = 0;
  EACH(n, s->pen_count) {
    const Pen *pen = s->pens[n];
    const double share = reserve ? pen->aim : pen->share;
    double left = share, squares = 0;
    MAP(pen->distance, s->count, s->ways, {s->points, s->width});
    sort_indices(s->order, s->count, s->ways, 1);
    /* Shares are sums of rounded weights. */
    for (int k = 0; k < s->count && left > 1e-9; left -= s->weights[s->order[k++]])
      squares +=
          smaller(s->weights[s->order[k]], left) * square(larger(s->ways[s->order[k]] + reserve * pen->margin, 0));
    total += sqrt(squares / share);
  }
  return total;
}

/* Note that the way is `left` at `time`. A crowd that gets out again has its time anew. */
API void note_progress(SupervisorMemory *m, double time, double left) {
  if (m->watching == 0) *m = (SupervisorMemory){.watching = 1};
  if (smaller(left, m->left) == 0 ||
      left < m->least - smaller(PROGRESS_GAIN * m->least, PROGRESS_OF_FIRST * m->first)) {
    if (m->first == 0) m->first = left;
    m->least = left;
    m->since = time;
    m->stalled = 0;
  }
  m->left = left;
}

/* Judge the drive at the start of `task`, given the `agents` if there are any, and their `departure` from a path. The
   time for which the leaders are `stopped` does not count towards a stall. Return whether Python's hooks have
   succeeded. */
SHARED int supervise(Supervisor *s, const Task *task, const Points *agents, int lost, double departure, int stopped) {
  SupervisorMemory *m = s->memory;
  Pilot *pilot = s->pilot;
  s->count = sample_of(agents, s->capacity, s->points, s->weights);
  if (!s->count && !lost && isnan(s->find_cloud())) return 0;
  if (s->count) note_progress(m, task->time, way_left(s, 0));
  if (stopped) m->since = task->time;
  const double waited = task->time - m->since - TIME_ROUNDING * task->dt;
  double patience = LEAST_PATIENCE * task->dt * (double)task->steps;
  if (pilot && pilot->memory->known == 0 && pilot->find_law && s->count && (s->leads || waited > patience)) {
    pilot->tuned = s->leads && s->time_to_tune;
    if (isnan(pilot->find_law())) return 0;
  }
  const int has_law = pilot && pilot->memory->known != 0;
  if (waited > larger(patience, has_law ? pilot->memory->patience : 0)) {
    m->least = m->left;
    m->since = task->time;
    m->stalled = 1;
    m->stalls++;
  }
  if (!has_law || !s->count) return 1;
  if (m->steers == 0) {
    const double stragglers = m->left > 0 ? 0 : way_left(s, 1);
    const int astray =
        larger(departure / OFF_THE_PATH, stragglers / LEFT_BEHIND) > pilot->memory->options[OPTION(range)];
    m->steers = s->leads || m->stalled != 0 || astray;
    m->taken_over = m->stalls;
  }
  const Points cloud = points_of(s->points, s->weights, s->count, s->width);
  if (m->steers != 0) choose_points(pilot, &cloud);
  return 1;
}
