/* The Kalman filter's two steps: predict with the particles; correct their summary, and move them to it. */
#include "estimation/belief.c"
#include "estimation/groups.c"
#include "estimation/transition.c"

/* The laws predict any change of z to about this share of it. */
#define CHANGE_ERROR 0.05
/* And to no better than this share of the crowd's first size, or one that has collapsed would seem to tell
   everything. */
#define RESOLUTION 1e-6
/* Leaders are taken to be read to this share of the crowd's spread. */
#define LEADER_ERROR 0.01
/* Each step adds this share of its prior variance to a parameter's, so that it may drift by a tenth of its prior
   deviation in 10,000 steps. */
#define PARAMETER_DRIFT 1e-6
/* Process noise beyond the least says that the laws are wrong. The parameters and the disturbance take these shares of
   that excess, so both stay put while the laws are right, and a parameter that can explain the error gets to do so. */
#define PARAMETER_SHARE 0.3
#define DISTURBANCE_SHARE 0.05
/* It keeps this share of itself from step to step, which in time hands over to the parameters what they can explain. */
#define DISTURBANCE_MEMORY 0.97
/* After a jump of the population, the prediction counts for one part in this many. */
#define DISTRUST 10.0
/* The prediction is made again while a correction moves a parameter by more than this many of its new standard
   deviations, but no more often than this. */
#define SETTLED 0.5
#define FILTER_ITERATIONS 10

typedef struct {
  GroupMemory *memory;
} Groups;

typedef struct {
  Int count, width, size, estimated, leader_size, context_size, sensing_size, seed;
  double longest_span; /* The particles are carried over no more than this. After a longer gap they are a guess. */
  Belief *memory, *last;
  const Groups *groups;
  const Transition *transition;
  Sample *sample;
  Update *update;
  const Cloud *cloud; /* That of the particles as they are predicted. */
  /* If the estimated parameters enter the leaders' rate: the derivative of what they sense, and of that rate. */
  const Law *sensing_slopes, *leader_slopes;
  double *leaders, *midway; /* (leader_size) */
  double *context; /* (context_size) The laws are linearised at these parameters. */
  double *by_context; /* (sensing_size) */
  double *slopes; /* (leader_size, estimated) */
  double *features, *own; /* (size, size) */
  double *moved; /* (count, width) */
} Filter;

/* What is known of the time since the last step. `read` is null unless all the leaders' states were read. */
typedef struct {
  double time, elapsed;
  const double *applied, *before, *read;
} Interval;

static Points describe_particles(const Filter *f) {
  const Points particles = points_of(f->memory->particles, 0, f->count, f->width);
  describe(f->cloud, &particles);
  return particles;
}

/* Move the particles to the belief's summary, as far as the walls let them. */
static void move_particles(const Filter *f) {
  double *particles = f->memory->particles;
  copy(f->moved, particles, f->count * f->width);
  move_to(f->sample->cloud, f->count, f->moved, f->memory->summary, f->sample->motion);
  EACH(a, f->count)
    move_agent(f->transition->crowd->terrain, AT(particles, a, f->width), AT(f->moved, a, f->width), 0, 0);
  copy(particles, f->moved, f->count * f->width);
}

/* Give the particles the z of the sample, with the sensor's noise taken out. */
static void follow_sample(const Filter *f) {
  const Belief *b = f->memory;
  find_innovation(f->sample, b->particles, b->sampling);
  EACH(j, f->size) b->summary[j] = f->cloud->summary[j] + f->sample->innovation[j];
  make_possible(f->cloud, b->summary);
  move_particles(f);
}

/* Form the belief that rests on one measurement, and on the model's `parameters`. */
SHARED void start_filter(const Filter *f, const double *parameters) {
  Belief *b = f->memory;
  GroupMemory *groups = f->groups->memory;
  Random random = seeded(f->seed, 0);
  b->steps = b->innovations = b->outliers = groups->apart = groups->oldest = groups->suspect_count = 0;
  b->pieces = b->sampling = 1;
  b->process = LEAST_PROCESS;
  copy(b->parameters, parameters, b->parameter_count);
  resample(f->sample, f->count, b->particles, &random);
  EACH(a, f->count) expel(f->transition->crowd->terrain->walls, AT(b->particles, a, f->width));
  describe_particles(f);
  EACH(j, f->size) {
    b->resolution[j] = RESOLUTION * f->cloud->units[j];
    b->disturbance[j] = b->bias[j] = b->residual[j] = 0;
  }
  follow_sample(f);
  EACH(j, b->total) set_variance(b, j, j >= f->size && j < f->size + f->estimated ? f->update->greatest[j] : 0);
  add_block(b, 0, 1, f->sample->random_sample);
  add_block(b, 0, 1, f->sample->certain);
  bound_covariance(f->update, b);
}

/* Take in a sample whose stamp is no later than the last, and keep what has been learnt. What happened in between is
   not known, so neither this sample nor the next says anything about the laws. */
SHARED void filter_out_of_turn(const Filter *f, int measured) {
  Belief *b = f->memory;
  const Points particles = describe_particles(f);
  find_feature_covariance(f->cloud, &particles, f->features);
  if (measured) follow_sample(f);
  EACH(j, f->size) set_variance(b, j, 0);
  add_block(b, 0, 1, f->features);
  b->steps++;
}

/* How far the belief's estimated parameter j is from where the laws are linearised. */
static double behind(const Filter *f, int j) {
  return f->memory->parameters[f->update->estimated[j]] - f->context[f->update->estimated[j]];
}

/* Carry the covariance over that many `samples`, of which the disturbance acts for `acting`. */
static void predict_covariance(const Filter *f, const Scene *scene, double samples, double acting) {
  const Belief *b = f->memory;
  const Update *u = f->update;
  const Int k = f->size, known = k + f->estimated, n = b->total;
  const double excess = b->process - LEAST_PROCESS;
  clear(u->left, n * n);
  EACH(i, known) copy(AT(u->left, i, n), AT(f->transition->total, i, known), known);
  EACH(i, k) u->left[i * n + known + i] = acting, u->left[(known + i) * (n + 1)] = pow(DISTURBANCE_MEMORY, samples);
  transform_covariance(u, b);
  add_block(b, 0, samples * b->process, f->features);
  add_block(b, known, acting * DISTURBANCE_SHARE * excess, f->features);
  EACH(i, k)
    b->covariance[i * (n + 1)] +=
        square(CHANGE_ERROR * (f->cloud->summary[i] - b->summary[i])) + square(b->resolution[i]);
  for (Int i = k; i < known; i++)
    b->covariance[i * (n + 1)] += samples * (PARAMETER_DRIFT + PARAMETER_SHARE * excess) * u->greatest[i];
  /* The particles' noise is not the agents', so both count. The agents are taken to be no fewer. */
  add_diffusion(f->transition->crowd, f->cloud, scene, 2 * samples * f->transition->dt / (double)f->count,
                b->covariance, n);
  bound_covariance(u, b);
}

/* Carry the belief over `span`. Its particles are yet to be moved to its summary. Return whether the laws stay
   finite. */
static int predict(const Filter *f, const Scene *scene, double span, Random *random) {
  Belief *b = f->memory;
  const Transition *t = f->transition;
  const int pieces = carry_cloud(t, scene, span, (int)b->pieces, random);
  if (!pieces) return 0;
  const Points particles = describe_particles(f);
  find_feature_covariance(f->cloud, &particles, f->features);
  /* Over a long gap the laws undo much of what a disturbance does, so it counts for one sample at most. */
  const double samples = span / t->dt, acting = smaller(samples, 1);
  predict_covariance(f, scene, samples, acting);
  EACH(i, f->size) {
    b->summary[i] = f->cloud->summary[i] + acting * b->disturbance[i];
    EACH(j, f->estimated) b->summary[i] += t->total[i * t->known + f->size + j] * behind(f, j);
  }
  rescale(b->disturbance, pow(DISTURBANCE_MEMORY, samples), f->size);
  b->pieces = f->estimated ? pieces : 1;
  b->steps++;
  return 1;
}

/* Leaders that are read elsewhere than predicted tell of the parameters in their own dynamics, such as a gain. */
static void update_by_leaders(const Filter *f, const Scene *scene, const Interval *interval, double span) {
  const Crowd *crowd = f->transition->crowd;
  const Points particles = points_of(scene->points, 0, f->count, f->width);
  Update *u = f->update;
  const Int rows = u->rows = f->leader_size;
  double least = 0;
  EACH(i, rows) f->midway[i] = (interval->before[i] + f->leaders[i]) / 2;
  if (crowd->timed) f->context[f->context_size - 1] = interval->time - span / 2;
  sense(crowd, scene, scene->points, f->midway);
  if (f->sensing_size) mean_of(f->sensing_slopes, &particles, crowd->shared, f->by_context);
  APPLY(f->leader_slopes, f->slopes, f->midway, interval->applied, crowd->sensed, f->context, f->by_context);
  EACH(k, crowd->dimension) least = larger(least, LEADER_ERROR * f->cloud->lengths[k]);
  clear(u->measures, rows * u->total);
  clear(u->noise, rows * rows);
  EACH(i, rows) {
    u->noise[i * (rows + 1)] = square(CHANGE_ERROR * (f->leaders[i] - interval->before[i])) + square(least);
    u->innovation[i] = interval->read[i] - f->leaders[i];
    accumulate(AT(u->measures, i, u->total) + f->size, span, AT(f->slopes, i, f->estimated), f->estimated);
    EACH(j, f->estimated) u->innovation[i] -= u->measures[i * u->total + f->size + j] * behind(f, j);
  }
  /* A leader that has been moved by hand, or whose heading has wrapped, says nothing of its dynamics. */
  if (!is_surprising(u, f->memory)) kalman_update(u, f->memory);
}

/* Take in the sample, and return the share of the cloud's shape that it is to renew. */
static double update_by_sample(const Filter *f) {
  Belief *b = f->memory;
  Sample *s = f->sample;
  Update *u = f->update;
  const Int k = u->rows = f->size;
  find_innovation(s, b->particles, b->sampling);
  clear(u->measures, k * u->total);
  EACH(i, k) {
    u->measures[i * (u->total + 1)] = 1;
    u->innovation[i] = s->innovation[i] - (b->summary[i] - f->cloud->summary[i]);
  }
  EACH(i, k * k) u->noise[i] = b->sampling * s->random_sample[i] + s->certain[i];
  int outliers = is_surprising(u, b);
  if (outliers) {
    /* A few agents far from the rest may explain it, and then the sample's own spread discounts them. */
    find_own_covariance(s, f->own);
    accumulate(u->noise, b->sampling, f->own, k * k);
    outliers = !is_surprising(u, b);
    if (!outliers) {
      /* Else the population has jumped, which says nothing about the parameters. */
      EACH(i, k) b->covariance[i * (u->total + 1)] += square(u->innovation[i]);
      add_block(b, 0, DISTRUST * b->sampling, s->random_sample);
      add_block(b, 0, DISTRUST * b->sampling, f->own);
      is_surprising(u, b);
    }
  }
  kalman_update(u, b);
  adapt_levels(u, b, s->random_sample);
  /* The shape is renewed as fast as z is, by the mean of K's diagonal, but not from outliers that come only once. */
  const double share = outliers && b->outliers == 0 ? 0 : trace(u->gain, k) / (double)k;
  b->outliers = outliers;
  return share;
}

static int has_settled(const Filter *f) {
  const Belief *b = f->memory;
  EACH(j, f->estimated)
    if (square(behind(f, j) / SETTLED) > b->covariance[(f->size + j) * (b->total + 1)]) return 0;
  return 1;
}

/* Bring the particles to the belief, after a sample if one was `measured`. */
static void correct_particles(const Filter *f, int measured, double share, Random *random) {
  const Belief *b = f->memory;
  const Terrain *terrain = f->transition->crowd->terrain;
  if (measured) regroup(f->groups->memory, f->sample, terrain, b->particles, b->sampling, random);
  if (f->groups->memory->apart != 0) {
    describe_particles(f);
    EACH(j, measured * f->size) b->residual[j] += b->summary[j] - f->cloud->summary[j];
    copy(b->summary, f->cloud->summary, f->size);
    return;
  }
  make_possible(f->cloud, b->summary);
  if (measured) reshape(f->sample, terrain, b->particles, b->summary, share, random);
  move_particles(f);
}

/* Go on over the `interval`, and take in the sample if one was `measured`. Return whether the laws stay finite.

   A parameter acts linearly only near its estimate. So after a large correction the prediction is made again from the
   corrected value, with the same noise: the iterated filter, which is Gauss-Newton's method. */
SHARED int step_filter(const Filter *f, const Interval *interval, int measured) {
  Belief *b = f->memory;
  const Scene scene = {f->count, b->particles, 0, f->leaders, interval->applied, f->context};
  const double span = smaller(interval->elapsed, f->longest_span);
  double share = 0;
  Random random;
  copy_belief(f->last, b);
  for (int iteration = 1;; iteration++) {
    copy(f->context, b->parameters, b->parameter_count);
    if (f->transition->crowd->timed) f->context[f->context_size - 1] = interval->time - span;
    f->last->pieces = larger(f->last->pieces, b->pieces);
    copy_belief(b, f->last);
    copy(f->leaders, interval->before, f->leader_size);
    random = seeded(f->seed, 1 + b->steps);
    if (!predict(f, &scene, span, &random)) return 0;
    if (interval->read && f->leader_slopes) update_by_leaders(f, &scene, interval, span);
    if (measured) share = update_by_sample(f);
    if (has_settled(f)) break;
    if (iteration < FILTER_ITERATIONS) continue;
    EACH(i, f->estimated)
      EACH(j, f->estimated) b->covariance[(f->size + i) * b->total + f->size + j] += behind(f, i) * behind(f, j);
    break;
  }
  correct_particles(f, measured, share, &random);
  return all_finite(b->particles, f->count * f->width) && all_finite(b->covariance, b->total * b->total);
}
