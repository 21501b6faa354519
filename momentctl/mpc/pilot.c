/* Roll out a steering law on a few points, for the inputs that it proposes to the local solver; or brake the
   leaders. */
#include "clouds/clustering.c"
#include "dynamics/crowd.c"
#include "search/steering.c"
#include "solvers/trajectory.c"

/* The place of a constant among the `options` of a law. */
#define OPTION(name) ((int)(offsetof(Options, name) / sizeof(V)))
#define OPTION_COUNT ((int)(sizeof(Options) / sizeof(V)))
/* A law that was tuned on steps far shorter than a sample is still rolled out in no more than this many. */
#define MOST_SUBSTEPS_OF_LAW 1000

typedef struct {
  double known; /* Whether there is a law yet. */
  double dt, patience; /* As in `Feedback`. */
  double count; /* That of the points, which stand for the crowd as it was last seen. */
  Int capacity, width, option_count;
  double *options; /* (option_count) */
  double *points; /* (capacity, width) */
  double *weights; /* (capacity) */
} PilotMemory;

typedef struct {
  Int capacity, width, leader_size, context_size, channels, option_count, variant_count;
  Int tuned; /* What `find_law` is asked for. */
  PilotMemory *memory;
  Hook find_law;
  const Setting *setting;
  const Crowd *crowd;
  Clusters *clusters;
  const double *variants; /* The factors on the options that are tried in turn, after each stall. */
  const double *braking; /* The options of a leader that heads for the place where it is. */
  const double *resting; /* A knot that leaves the common inputs at rest. */
  double *history; /* The points at each node, or null. */
  Int *central; /* (capacity) */
  double *options; /* (option_count) Those of the variant that steers. */
  double *points; /* (capacity, width) */
  double *leaders; /* (leader_size) */
  double *context; /* (context_size) */
  double *knot; /* (channels) */
} Pilot;

/* Remember a few members of `cloud` that stand for it, with its centroid. */
SHARED void choose_points(const Pilot *pilot, const Points *cloud) {
  PilotMemory *memory = pilot->memory;
  const Int n = pilot->width, d = pilot->crowd->dimension;
  Int count = 0;
  if (cloud->count <= pilot->capacity) {
    count = sample_of(cloud, pilot->capacity, memory->points, memory->weights);
  } else {
    double shift[MOST_STATES] = {0};
    stratify(pilot->clusters, d, cloud->rows, cloud->states, cloud->weights, 0, pilot->central);
    EACH_POINT(at, cloud) accumulate(shift, at.weight, at.state, d);
    EACH(a, pilot->clusters->count) {
      if (pilot->central[a] < 0) continue;
      copy(AT(memory->points, count, n), AT(cloud->states, pilot->central[a], n), n);
      memory->weights[count] = pilot->clusters->shares[a];
      accumulate(shift, -memory->weights[count], AT(memory->points, count, n), d);
      count++;
    }
    EACH(a, count) accumulate(AT(memory->points, a, n), 1, shift, d);
  }
  EACH(a, count) expel(pilot->crowd->terrain->walls, AT(memory->points, a, n));
  memory->count = (double)count;
}

/* Steer by the law as it is tried after that many `stalls`. */
SHARED void choose_variant(const Pilot *pilot, double stalls) {
  const double *factors = AT(pilot->variants, (Int)fmod(stalls, (double)pilot->variant_count), OPTION_COUNT);
  EACH(i, OPTION_COUNT) pilot->options[i] = factors[i] * pilot->memory->options[i];
}

/* Write the `input` of the law, or of braking, that follows `previous` after the time `elapsed`. */
static void decide_input(const Pilot *pilot, const Scene *scene, int brakes, const double *previous, double dt,
                         double elapsed, double *input) {
  const double spans[] = {dt, elapsed};
  const Swarm *swarm = pilot->setting->swarm;
  Setting setting = *pilot->setting;
  /* `decide` needs a point, though a leader that brakes does not look at it. */
  setting.point_count = brakes ? 1 : scene->count;
  setting.posts = !brakes;
  if (!brakes) setting.points = scene->points, setting.weights = scene->weights;
  setting.leaders = scene->leaders;
  setting.previous = previous;
  setting.context = scene->context;
  setting.spans = spans;
  copy(pilot->knot, pilot->resting, pilot->channels);
  EACH(j, swarm->leaders)
    copy(AT(pilot->knot, j, swarm->dimension), AT(scene->leaders, j, swarm->own_states), swarm->dimension);
  decide(&setting, pilot->knot, brakes ? pilot->braking : pilot->options, input);
}

/* Write the task's `inputs` under the law, or as the leaders brake. Before them act the `delay` inputs after the first
   of `sent`, from the model's `state`. The points move only if the law `steers`. Return whether all stays finite. */
SHARED int propose(const Pilot *pilot, const Problem *p, const Task *task, const double *state, const double *sent,
                   Int delay, int steers, int brakes, double *inputs) {
  const Int m = p->input_size, count = steers ? (Int)pilot->memory->count : 0, size = count * pilot->width;
  const Int timed = pilot->crowd->timed, parameters = pilot->context_size - timed;
  const double interval = task->dt / (double)p->checks;
  const int substeps =
      steers ? whole_within(ceil(interval / pilot->memory->dt * (1 - 1e-9)), 1, MOST_SUBSTEPS_OF_LAW) : 1;
  Scene scene = {count, pilot->points, pilot->memory->weights, pilot->leaders, sent, pilot->context};
  copy(scene.points, pilot->memory->points, size);
  copy(scene.leaders, state + p->first_leader, pilot->leader_size);
  copy(scene.context, state + p->state_size - parameters, parameters);
  copy(scene.context + parameters, state + p->first_leader + pilot->leader_size, timed);
  for (Int k = -delay; k < p->steps; k++) {
    if (k == 0 && pilot->history) copy(pilot->history, scene.points, size);
    if (k >= 0)
      decide_input(pilot, &scene, brakes, scene.input, task->dt, k ? task->dt : task->elapsed, AT(inputs, k, m));
    scene.input = k < 0 ? AT(sent, k + delay + 1, m) : AT(inputs, k, m);
    EACH(check, p->checks) {
      EACH(substep, substeps) advance_scene(pilot->crowd, &scene, interval / substeps);
      if (k >= 0 && pilot->history) copy(AT(pilot->history, k * p->checks + check + 1, size), scene.points, size);
    }
  }
  return all_finite(scene.points, size) && all_finite(inputs, p->steps * m);
}

/* Make it the task to stay near `inputs`. To differ by a whole input is as bad as to miss by one of the law's
   ranges. */
SHARED void anchor_at(const Pilot *pilot, const Problem *p, const Task *task, const double *inputs) {
  const Int m = p->input_size;
  const double range = pilot->options[OPTION(range)];
  copy(task->anchor, inputs, p->steps * m);
  EACH(j, m) {
    const double limit = larger(fabs(p->bounds[j]), fabs(p->bounds[m + j]));
    task->penalties[2 * m + j] = square(range / (limit == INFINITY ? range / pilot->options[OPTION(lookahead)]
                                                 : limit > 0       ? limit
                                                                   : 1));
  }
}
