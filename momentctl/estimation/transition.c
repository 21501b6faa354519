/* Carry the particles by the agents' laws, and find how errors of their summary grow meanwhile. */
#include "dynamics/crowd.c"
#include "estimation/cloud.c"

/* Differences are taken over this share of the spread, or of a prior deviation: long enough to feel a law that
   jumps. */
#define DIFFERENCE 0.1
/* Errors grow by at most e to this power in a step. More is an artefact of two particles that nearly meet. */
#define MOST_GROWTH 2.0
/* The growth of the fastest mode shows in the norm of the transition to the power 2 to this. */
#define GROWTH_SQUARINGS 10
/* The Jacobian is taken this often in each time scale of the laws, and in no more than this many pieces of a sample. */
#define JACOBIANS_PER_TIME_SCALE 2.0
#define MOST_PIECES 6

/* The Jacobian only shapes the filter's gain, so `few` particles give it well enough. It is in z and then in the
   `estimated` parameters, `known` entries in all. */
typedef struct {
  Int width, few, known, leader_size, context_size;
  double dt;
  const Int *estimated;
  const double *priors, *upper; /* The deviation and the upper bound of each of those parameters. */
  const Crowd *crowd;
  const Cloud *cloud;
  const Law *slide; /* A state, its rate and the crowd's spread -> the rate without its part into a wall. Or null. */
  double *middle, *displaced, *rates, *slid; /* (few, width) */
  double *leaders, *leader_rates; /* (leader_size) */
  double *context; /* (context_size) */
  double *units; /* (known) */
  double *exponent, *step, *product, *total; /* (known, known) */
} Transition;

/* Add half of the scene to `middle` and `leaders`, with the first particles moved to the centroid of all. */
static void add_half(const Transition *t, const Scene *scene) {
  const StateBox *box = t->cloud->box;
  const Int n = t->width;
  accumulate(t->middle, 0.5, scene->points, t->few * n);
  accumulate(t->leaders, 0.5, scene->leaders, t->leader_size);
  EACH(k, box->moving) {
    double shift = 0;
    EACH(a, scene->count)
      shift += scene->points[a * n + k] * (1 / (double)scene->count - (a < t->few) / (double)t->few);
    if (!box->periodic[k])
      EACH(a, t->few) t->middle[a * n + k] += shift / 2;
  }
}

/* Write the rate of z for the few `particles`. */
static void rate_of_few(const Transition *t, const Scene *scene, const double *particles, double *rate) {
  const Int n = t->width, d = t->crowd->dimension;
  const double spread = sqrt(dot(t->cloud->lengths, t->cloud->lengths, d));
  find_rates(t->crowd, scene, particles, t->leaders, t->rates, t->leader_rates);
  if (t->slide) MAP(t->slide, t->few, t->slid, {particles, n}, {t->rates, n}, {&spread, 0});
  summary_rate(t->cloud, t->few, particles, t->slide ? t->slid : t->rates, rate);
}

/* Write `span` times the Jacobian at `middle` to `exponent`. In the small cloud's own `units` it is well scaled, and it
   also holds for the large one. */
static void find_exponent(const Transition *t, const double *input, double span) {
  const Cloud *c = t->cloud;
  const Int k = c->size, n = t->width;
  const Points few = points_of(t->middle, 0, t->few, n);
  const Scene scene = {t->few, t->middle, 0, t->leaders, input, t->context};
  double before[k], after[k];
  describe(c, &few);
  factor_gram(c, &few);
  rate_of_few(t, &scene, t->middle, before);
  clear(t->exponent, t->known * t->known);
  EACH(j, t->known) {
    copy(t->displaced, t->middle, t->few * n);
    if (j < k) {
      t->units[j] = c->units[j];
      clear(after, k);
      after[j] = DIFFERENCE;
      least_motion(c, &few, after, t->rates);
      EACH(a, t->few)
        EACH(i, c->moving) t->displaced[a * n + i] += c->lengths[i] * t->rates[a * c->moving + i];
      rate_of_few(t, &scene, t->displaced, after);
    } else {
      double *parameter = t->context + t->estimated[j - k];
      const double value = *parameter, prior = t->priors[j - k];
      /* A parameter on its upper bound is varied downwards. */
      t->units[j] = t->upper[j - k] - value >= DIFFERENCE * prior ? prior : -prior;
      *parameter += DIFFERENCE * t->units[j];
      rate_of_few(t, &scene, t->displaced, after);
      *parameter = value;
    }
    EACH(i, k) {
      const double entry = (after[i] - before[i]) / c->units[i] * span / DIFFERENCE;
      t->exponent[i * t->known + j] = isfinite(entry) ? entry : 0;
    }
  }
}

/* Write exp(exponent) to `step`, with the modes of z slowed to the most growth allowed. */
static void limited_exponential(const Transition *t) {
  const Int size = t->known, k = t->cloud->size;
  double logarithm = exponential(t->step, t->exponent, size, 0, t->product), largest = TINY;
  EACH(i, k)
    EACH(j, k) largest = larger(largest, fabs(t->step[i * size + j]));
  if (logarithm + log(largest) > MOST_GROWTH) {
    const double growth =
        ldexp(exponential(t->step, t->exponent, size, GROWTH_SQUARINGS, t->product), -GROWTH_SQUARINGS);
    EACH(i, k) t->exponent[i * (size + 1)] -= larger(growth - MOST_GROWTH, 0);
    logarithm = exponential(t->step, t->exponent, size, 0, t->product);
  }
  EACH(i, size)
    EACH(j, size) t->step[i * size + j] *= exp(logarithm) * t->units[i] / t->units[j];
}

/* Carry the scene over `span`, and write to `total` how errors carry over. The Jacobian is taken halfway through each
   of the `pieces`. Return into how many such a sample has to be cut for that to be accurate, or 0 if the laws
   diverge. */
SHARED int carry_cloud(const Transition *t, const Scene *scene, double span, int pieces, Random *random) {
  const Int size = t->known;
  double time_scales = 0;
  set_identity(t->total, size);
  EACH(piece, pieces) {
    clear(t->middle, t->few * t->width);
    clear(t->leaders, t->leader_size);
    copy(t->context, scene->context, t->context_size);
    if (t->crowd->timed) t->context[t->context_size - 1] += span / pieces / 2;
    add_half(t, scene);
    if (!carry_scene(t->crowd, scene, span / pieces, t->dt, random)) return 0;
    add_half(t, scene);
    find_exponent(t, scene->input, span / pieces);
    double fastest = 0;
    EACH(i, size) fastest = larger(fastest, fabs(t->exponent[i * (size + 1)]));
    time_scales += fastest;
    limited_exponential(t);
    matrix_product(t->product, t->step, t->total, size, size, size);
    copy(t->total, t->product, size * size);
  }
  return whole_within(ceil(JACOBIANS_PER_TIME_SCALE * time_scales), 1, MOST_PIECES);
}

/* Add `factor` times the rate at which the agents' noise spreads one agent's features, to a matrix of that `width`.
   `cloud` describes the scene's points. */
SHARED void add_diffusion(const Crowd *crowd, const Cloud *cloud, const Scene *scene, double factor, double *matrix,
                          Int width) {
  const Int k = cloud->size, sources = crowd->sources;
  double kick[k];
  if (!sources) return;
  find_noises(crowd, scene);
  EACH(a, scene->count) {
    find_gradients(cloud, AT(scene->points, a, crowd->width));
    EACH(source, sources) {
      clear(kick, k);
      EACH(i, cloud->moving) {
        const double noise = crowd->noises[(a * crowd->width + i) * sources + source];
        accumulate(kick, noise / cloud->lengths[i], AT(cloud->gradients, i, k), k);
      }
      EACH(j, k) kick[j] *= cloud->units[j];
      EACH(j, k) accumulate(AT(matrix, j, width), factor / (double)scene->count * kick[j], kick, k);
    }
  }
}
