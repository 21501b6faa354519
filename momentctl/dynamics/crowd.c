/* Move a few hundred weighted points and the leaders by the swarm's laws, with the points side by side in the lanes. */
#include "dynamics/walls/terrain.c"
#include "native/random.c"

/* The corrector of Heun's method may change a step by this share of it, and by the second share of the crowd's spread.
   A linear law then gets 12 steps in its time scale. */
#define CORRECTION 0.04
#define OF_SPREAD 0.003
/* Agents who chatter about a jump of their law would shrink the step without end. So a step below this share of a
   sample is taken unless it errs by the second share of the spread, and one below the third share is always taken. */
#define BRIEF_STEP (1.0 / 64)
#define UNSTABLE 0.1
#define SHORTEST_STEP (1.0 / 4096)

/* The laws of `Equations`, and room for `capacity` points. `own_inputs` are the leaders', and the common ones
   follow. */
typedef struct {
  Int width, dimension, capacity, crowd_size, sensed_size, sources, leader_size, own_inputs, input_size, context_size,
      timed;
  const Terrain *terrain;
  const Law *rate, *pair_term, *sensing, *leader_rate, *noise;
  double *crowds; /* (capacity, crowd_size) */
  double *slopes, *ahead, *corrections, *kicks; /* (capacity, width) */
  double *noises; /* (capacity, width, sources) */
  double *normals; /* (capacity, sources) */
  double *draws; /* (capacity) */
  double *leader_slopes, *leaders_ahead, *leader_corrections; /* (leader_size) */
  double *sensed; /* (sensed_size) */
  double *shared; /* (leader_size + input_size + context_size) The leaders, the common inputs and the context. */
} Crowd;

/* What moves, and under what. Without `weights`, the points have equal ones. */
typedef struct {
  Int count;
  double *points;
  const double *weights;
  double *leaders;
  const double *input;
  double *context;
} Scene;

static void sum_pairs(const Crowd *c, const Scene *scene, const double *points) {
  const Law *law = c->pair_term;
  const int n = (int)c->width, size = (int)c->crowd_size;
  V *x = given_lanes(law), *y = x + n, *term = found_lanes(law), *total = term + size;
  const V *const arguments[] = {x, y, y + n, y + n + law->sizes[2]};
  EACH(i, law->width - 2 * n) y[n + i] = all(c->shared[c->leader_size + i]);
  for (Int first = 0; first < scene->count; first += LANES) {
    EACH(lane, LANES)
      EACH(i, n) x[i][lane] = points[fewer(first + lane, scene->count - 1) * n + i];
    EACH(i, size) total[i] = all(0);
    EACH(other, scene->count) {
      EACH(i, n) y[i] = all(points[other * n + i]);
      if (law->compiled) law->compiled(term, arguments);
      else interpret(law, term, arguments);
      const double weight = scene->weights ? scene->weights[other] : 1;
      EACH(i, size) total[i] += weight * term[i];
    }
    const double share = scene->weights ? 1 : 1 / (double)scene->count;
    EACH(lane, fewer(LANES, scene->count - first))
      EACH(i, size) c->crowds[(first + lane) * size + i] = share * total[i][lane];
  }
}

/* Fill `shared` and `sensed` for the scene with these `points` and `leaders`. */
SHARED void sense(const Crowd *c, const Scene *scene, const double *points, const double *leaders) {
  const Int common = c->input_size - c->own_inputs;
  const Points cloud = points_of(points, scene->weights, scene->count, c->width);
  copy(c->shared, leaders, c->leader_size);
  copy(c->shared + c->leader_size, scene->input + c->own_inputs, common);
  copy(c->shared + c->leader_size + common, scene->context, c->context_size);
  if (c->sensed_size) mean_of(c->sensing, &cloud, c->shared, c->sensed);
}

/* Write the rates of `points` and `leaders`, without the noise and the walls. */
SHARED void find_rates(const Crowd *c, const Scene *scene, const double *points, const double *leaders, double *rates,
                       double *leader_rates) {
  sense(c, scene, points, leaders);
  if (c->crowd_size) sum_pairs(c, scene, points);
  MAP(c->rate, scene->count, rates, {points, c->width}, {c->crowds, c->crowd_size}, {leaders, 0},
      {scene->input + c->own_inputs, 0}, {scene->context, 0});
  APPLY(c->leader_rate, leader_rates, leaders, scene->input, c->sensed, scene->context);
}

SHARED void find_noises(const Crowd *c, const Scene *scene) {
  MAP(c->noise, scene->count, c->noises, {scene->points, c->width}, {scene->input + c->own_inputs, 0},
      {scene->context, 0});
}

/* Move `ahead` to where the walls and the exits let the points get in a step of `h`. */
static void confine_points(const Crowd *c, const Scene *scene, double h, int noisy) {
  const Int n = c->width, d = c->dimension;
  if (!c->terrain->walls && !c->terrain->exits) return;
  double covariance[d * d];
  EACH(a, scene->count) {
    const double *noise = AT(c->noises, a, n * c->sources);
    if (noisy) product_transposed(covariance, noise, noise, d, c->sources, d), rescale(covariance, h, d * d);
    const int reflected_here = noisy && trace(covariance, d) > 0;
    move_agent(c->terrain, AT(scene->points, a, n), AT(c->ahead, a, n), reflected_here ? covariance : 0, c->draws[a]);
  }
}

/* Write the `corrections` of a step of `h`, given the `slopes` at its start. The predictor gets the same noise. */
static void attempt_step(const Crowd *c, const Scene *scene, double h, int noisy) {
  const Int size = scene->count * c->width;
  const double time = c->timed ? scene->context[c->context_size - 1] : 0;
  EACH(i, size) {
    const Int a = i / c->width;
    c->kicks[i] = noisy ? sqrt(h) * dot(AT(c->noises, i, c->sources), AT(c->normals, a, c->sources), c->sources) : 0;
    c->ahead[i] = scene->points[i] + h * c->slopes[i] + c->kicks[i];
  }
  EACH(i, c->leader_size) c->leaders_ahead[i] = scene->leaders[i] + h * c->leader_slopes[i];
  confine_points(c, scene, h, noisy);
  if (c->timed) scene->context[c->context_size - 1] = time + h;
  find_rates(c, scene, c->ahead, c->leaders_ahead, c->corrections, c->leader_corrections);
  if (c->timed) scene->context[c->context_size - 1] = time;
  EACH(i, size) c->corrections[i] = h / 2 * (c->corrections[i] - c->slopes[i]);
  EACH(i, c->leader_size) c->leader_corrections[i] = h / 2 * (c->leader_corrections[i] - c->leader_slopes[i]);
  /* The rate in an exit says nothing about the way there. */
  EACH(a, scene->count)
    if (place_of(c->terrain, AT(c->ahead, a, c->width))) clear(AT(c->corrections, a, c->width), c->width);
}

static void complete_step(const Crowd *c, const Scene *scene, double h, int noisy) {
  const Int size = scene->count * c->width;
  EACH(i, size) c->ahead[i] = scene->points[i] + h * c->slopes[i] + c->kicks[i] + c->corrections[i];
  confine_points(c, scene, h, noisy);
  copy(scene->points, c->ahead, size);
  EACH(i, c->leader_size) scene->leaders[i] = c->leaders_ahead[i] + c->leader_corrections[i];
  if (c->timed) scene->context[c->context_size - 1] += h;
}

/* One step of Heun's method, without noise. */
SHARED void advance_scene(const Crowd *c, const Scene *scene, double h) {
  find_rates(c, scene, scene->points, scene->leaders, c->slopes, c->leader_slopes);
  attempt_step(c, scene, h, 0);
  complete_step(c, scene, h, 0);
}

/* The root mean square of the `d` columns from `first` about their mean, whose length is written to `common`. */
static double scatter_of(const double *rows, const Crowd *c, Int count, Int first, double *common) {
  double squares = 0;
  *common = 0;
  for (Int k = first; k < first + c->dimension; k++) {
    double mean = 0;
    EACH(a, count) mean += rows[a * c->width + k] / (double)count;
    EACH(a, count) squares += square(rows[a * c->width + k] - mean) / (double)count;
    *common = hypot(*common, mean);
  }
  return sqrt(squares);
}

/* The correction of the step attempted, as a share of what is allowed, where the spread counts with that `share`. The
   centroid and the offsets from it are judged apart, so that a wind hides nothing that happens within. */
static double step_error(const Crowd *c, const Scene *scene, double h, double share) {
  const Int count = scene->count, driven = c->terrain->box->moving - c->dimension;
  double common_change, common_move, unused, center;
  const double change = scatter_of(c->corrections, c, count, driven, &common_change);
  const double move =
      h * scatter_of(c->slopes, c, count, driven, &common_move) + scatter_of(c->kicks, c, count, driven, &unused);
  const double spread = scatter_of(c->ahead, c, count, driven, &center);
  const double allowed = CORRECTION * move + share * spread + 1e-9 * center + TINY;
  double error = larger(change / allowed, common_change / (allowed + CORRECTION * h * common_move));
  const double leaders_change = sqrt(dot(c->leader_corrections, c->leader_corrections, c->leader_size));
  const double leaders_move = h * sqrt(dot(c->leader_slopes, c->leader_slopes, c->leader_size));
  error = larger(error, leaders_change / (allowed + 2 * CORRECTION * leaders_move));
  return isfinite(change + common_change + leaders_change) ? error : INFINITY;
}

/* Carry the scene over `span` with its noise, in steps that adapt and are no longer than `dt`. Return whether it has
   stayed finite. */
SHARED int carry_scene(const Crowd *c, const Scene *scene, double span, double dt, Random *random) {
  const int noisy = c->sources > 0;
  for (double left = span, wanted = dt; left > 1e-9 * span;) {
    find_rates(c, scene, scene->points, scene->leaders, c->slopes, c->leader_slopes);
    if (noisy) find_noises(c, scene);
    draw_normal(random, c->normals, scene->count * c->sources);
    EACH(a, noisy * scene->count) c->draws[a] = -log(uniform(random));
    double h, error;
    do {
      h = left / ceil(left / wanted * (1 - 1e-9));
      attempt_step(c, scene, h, noisy);
      error = step_error(c, scene, h, h < BRIEF_STEP * dt ? UNSTABLE : OF_SPREAD);
      wanted = clip(h * clip(0.9 / error, 0.1, 2), SHORTEST_STEP * dt, dt);
    } while (error > 2 && h > 2 * SHORTEST_STEP * dt);
    if (error == INFINITY) return 0;
    complete_step(c, scene, h, noisy);
    left -= h;
  }
  return all_finite(scene->points, scene->count * c->width);
}
