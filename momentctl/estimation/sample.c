/* A measurement as the filter uses it: a value of the summary z, its noise, and a hint of the population's shape. */
#include "estimation/cloud.c"
#include "native/random.c"

/* An entry of z that is not measured gets this variance, as in moments.py. No entry is larger than 1. */
#define UNMEASURED 1e6

/* What Python is asked for if the measurement is of moments. moments.py has the answers. */
enum { ASK_PARTICLES, ASK_INNOVATION, ASK_SHAPE };

/* A sample for a filter of `count` particles. Of the `agents`, at most `most_sighted` are kept for resampling. */
typedef struct {
  Int width, count, size, most_sighted, sighted_count, request;
  double effective; /* Kish's effective number of agents. */
  double share; /* For `ASK_SHAPE`. */
  const Points *agents; /* Null for moments. */
  Hook moments;
  const double *noise; /* The sensor's deviation in each state. */
  const double *draws; /* Standard normal numbers for each particle, whose second moments are exact. */
  const Cloud *cloud;
  double *sighted; /* (most_sighted, width) */
  double *weights; /* (most_sighted) */
  Int *order; /* (most_sighted) */
  Int *places; /* (count) */
  double *particles; /* (2 * count, width) */
  double *motion; /* (count, width) */
  double *innovation; /* (size) The z measured minus that of the cloud. */
  double *random_sample; /* (size, size) The covariance of its error in a random sample, of which a share counts. */
  double *certain; /* (size, size) That of the errors which always count. */
} Sample;

static int is_noisy(const Sample *s) { return dot(s->noise, s->noise, s->width) > 0; }

/* Have Python answer about `particles`, or with them. */
static void ask(Sample *s, Int request, double *particles) {
  s->request = request;
  copy(s->particles, particles, s->count * s->width);
  s->moments();
  copy(particles, s->particles, s->count * s->width);
}

SHARED void take_sample(Sample *s, const Points *agents) {
  s->agents = agents;
  if (!agents) return;
  double squares = 0;
  EACH_POINT(at, agents) squares += square(at.weight);
  s->effective = 1 / squares;
  s->sighted_count = sample_of(agents, s->most_sighted, s->sighted, s->weights);
  /* The last axis is a trait if there is one, so in its order each species keeps its share. */
  sort_indices(s->order, s->sighted_count, s->sighted + s->width - 1, s->width);
}

/* Write `count` particles of the shape measured, in random order. Each agent comes about as often as its weight
   says. */
SHARED void resample(Sample *s, Int count, double *particles, Random *random) {
  if (!s->agents) {
    ask(s, ASK_PARTICLES, particles);
    return;
  }
  const double offset = uniform(random);
  double total = 0, passed = 0;
  int next = 0;
  EACH(i, s->sighted_count) total += s->weights[i];
  draw_order(random, s->places, count);
  EACH(k, count) {
    while (next < s->sighted_count && passed <= (k + offset) / (double)count * total)
      passed += s->weights[s->order[next++]];
    copy(AT(particles, s->places[k], s->width), AT(s->sighted, s->order[next - 1], s->width), s->width);
  }
}

/* Fill the innovation of `particles` and its covariances. `sampling` is the share of a random sample's that counts. */
SHARED void find_innovation(Sample *s, double *particles, double sampling) {
  const Cloud *c = s->cloud;
  const Int n = s->width, k = s->size, size = s->count * n;
  Points seen = points_of(particles, 0, s->count, n);
  if (s->agents && is_noisy(s)) {
    /* Errors of both signs are uncorrelated with the particles, so the covariance gains exactly the sensor's. */
    EACH(i, size)
      EACH(side, 2) s->particles[side * size + i] = particles[i] + (1 - 2 * side) * s->noise[i % n] * s->draws[i];
    seen = points_of(s->particles, 0, 2 * s->count, n);
  }
  if (s->agents) describe(c, s->agents), copy(s->innovation, c->summary, k);
  describe(c, &seen);
  find_feature_covariance(c, &seen, s->random_sample);
  if (!s->agents) ask(s, ASK_INNOVATION, particles);
  rescale(s->random_sample, 1 / s->effective, k * k);
  if (!s->agents) return;
  clear(s->certain, k * k);
  EACH(j, k) {
    /* Bessel's correction holds for a random sample, and not for a whole population. */
    if (j >= c->mean_size && s->effective > 1.999) s->innovation[j] *= 1 + smaller(sampling, 1) / (s->effective - 1);
    else if (j >= c->mean_size) s->innovation[j] = c->summary[j], s->certain[j * (k + 1)] = UNMEASURED;
    s->innovation[j] -= c->summary[j];
  }
}

/* Write the covariance of a random sample as the measurement itself shows it, outliers included. */
SHARED void find_own_covariance(const Sample *s, double *covariance) {
  clear(covariance, s->size * s->size);
  if (!s->agents) return;
  describe(s->cloud, s->agents);
  find_feature_covariance(s->cloud, s->agents, covariance);
  rescale(covariance, 1 / s->effective, s->size * s->size);
}

/* Give `particles` a `share` of the shape measured. Their z is to be `summary`. */
SHARED void reshape(Sample *s, const Terrain *terrain, double *particles, const double *summary, double share,
                    Random *random) {
  const Int n = s->width,
            count = fewer(whole_within(share * (double)s->count + uniform(random), 0, (double)s->count), s->count);
  if (!s->agents) {
    const Points points = points_of(particles, 0, s->count, n);
    describe(s->cloud, &points);
    s->share = share;
    ask(s, ASK_SHAPE, particles);
    return;
  }
  if (!count) return;
  resample(s, is_noisy(s) ? s->count : count, s->particles, random);
  if (is_noisy(s)) {
    /* The sensor's noise has widened the sample, which would give the cloud heavy tails. */
    const Points newcomers = points_of(s->particles, 0, s->count, n);
    double wanted[s->size];
    copy(wanted, summary, s->size);
    describe(s->cloud, &newcomers);
    make_possible(s->cloud, wanted);
    move_to(s->cloud, s->count, s->particles, wanted, s->motion);
  }
  draw_order(random, s->places, s->count);
  EACH(a, count) {
    expel(terrain->walls, AT(s->particles, a, n));
    copy(AT(particles, s->places[a], n), AT(s->particles, a, n), n);
  }
}
