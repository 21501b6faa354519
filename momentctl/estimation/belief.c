/* What the Kalman filter knows, and the algebra of its update.

   Its own state is the summary z of the cloud, the estimated parameters, and a disturbance b, which is added to z at
   each sample and stands for whatever the laws get wrong that no parameter explains.

   It learns its two noise levels from its innovations, so that the user has none to tune. What changes in an innovation
   from step to step is the noise of the sample, and what stays is the error of the laws (Mehra, 1970). */
#include "native/algebra.c"

/* The running means below forget at these rates per step. The first needs about 20 steps to be good to 15%. */
#define SAMPLING_RATE 0.05
#define BIAS_RATE 0.1
/* At first the sample is taken to be a random one, with the weight of this many steps. */
#define PRIOR_STEPS 6
/* Noise below this share of the level is hardly ever chance, and the level then goes half way to it at once. */
#define FAR_BELOW 0.02
/* A full view has no sampling noise at all. This floor keeps the measurement's covariance invertible. */
#define LEAST_SAMPLING 1e-3
/* One step counts as no more than this many times the noise of a random sample, so that an outlier is soon
   forgotten. */
#define MOST_SAMPLING_SEEN 4.0
/* The least and the greatest process noise per step, as a share of one agent's variance: at best the laws predict as
   well as a sample of 10,000 measures, and at worst as one of 10. */
#define LEAST_PROCESS 1e-4
#define MOST_PROCESS 0.1
/* The process noise grows while the squared bias is above this many times what chance gives, and else shrinks. It
   changes by the second share for each multiple of chance, but by no more than the third factor in a step. */
#define TOLERATED_BIAS 2.0
#define PROCESS_RATE 0.2
#define FASTEST_GROWTH 3.0
/* An innovation shows the bias if it has at least this share of it. */
#define STILL_BIASED 0.75
/* An innovation is no chance once its chi-square is this many standard deviations above its mean. Features have heavy
   tails. */
#define SURPRISE 10.0
/* Variances are raised by this share before a factorisation, which outweighs the rounding of their products. */
#define VARIANCE_ROUNDING 1e-12

/* The errors of z, the estimated parameters and b have `total` entries. */
typedef struct {
  double steps;
  double innovations; /* How many of those had a measurement. */
  double pieces; /* As in `carry_cloud`, from the last sample. */
  double outliers; /* Whether the last sample had agents far from the cloud. */
  double sampling; /* The measurement's variance over a random sample's: near 0 if the same agents are always seen. */
  double process; /* The variance that a step adds to the prediction, as a share of one agent's. */
  Int count, width, size, total, parameter_count;
  double *particles; /* (count, width) In random order. */
  double *summary, *disturbance; /* (size) */
  double *parameters; /* (parameter_count) All of them, estimated or not. */
  double *covariance; /* (total, total) */
  double *resolution; /* (size) The least error that a prediction of z is taken to have. */
  double *bias; /* (size) The running mean of the whitened innovations. */
  double *residual; /* (size) The last measurement minus the estimate made from it. */
} Belief;

/* One update by `rows` measurements, of `capacity` at most. */
typedef struct {
  Int total, capacity, rows;
  const Int *estimated;
  const double *bounds; /* The least and the greatest value of each estimated parameter. */
  /* The greatest variances: no entry of z is above 1, and no parameter is less certain than at first. */
  const double *greatest;
  double *measures; /* (capacity, total) H. */
  double *innovation, *whitened; /* (capacity) */
  double *noise, *root; /* (capacity, capacity) R, and the Cholesky factor of H P H' + R. */
  double *gain, *weighted; /* (total, capacity) */
  double *left, *product; /* (total, total) */
} Update;

SHARED void copy_belief(Belief *to, const Belief *from) {
  Belief whole = *from;
  copy(whole.particles = to->particles, from->particles, to->count * to->width);
  copy(whole.summary = to->summary, from->summary, to->size);
  copy(whole.disturbance = to->disturbance, from->disturbance, to->size);
  copy(whole.parameters = to->parameters, from->parameters, to->parameter_count);
  copy(whole.covariance = to->covariance, from->covariance, to->total * to->total);
  copy(whole.resolution = to->resolution, from->resolution, to->size);
  copy(whole.bias = to->bias, from->bias, to->size);
  copy(whole.residual = to->residual, from->residual, to->size);
  *to = whole;
}

/* Add `factor` times a matrix of the size of z to the block of the covariance that begins on the diagonal at
   `first`. */
SHARED void add_block(const Belief *b, Int first, double factor, const double *matrix) {
  EACH(i, b->size) accumulate(AT(b->covariance, first + i, b->total) + first, factor, AT(matrix, i, b->size), b->size);
}

/* Make one entry's error independent of the others, with that `variance`. */
SHARED void set_variance(const Belief *b, Int entry, double variance) {
  EACH(i, b->total) b->covariance[entry * b->total + i] = b->covariance[i * b->total + entry] = 0;
  b->covariance[entry * (b->total + 1)] = variance;
}

/* Make the covariance symmetric, and scale its rows and columns down to the greatest variances. */
SHARED void bound_covariance(const Update *u, const Belief *b) {
  const Int n = b->total;
  double factors[n], *p = b->covariance;
  EACH(i, n) factors[i] = sqrt(u->greatest[i] / larger(p[i * (n + 1)], u->greatest[i]));
  EACH(i, n)
    EACH(j, i + 1) p[i * n + j] = p[j * n + i] = (p[i * n + j] + p[j * n + i]) / 2 * factors[i] * factors[j];
}

/* P = left P left'. */
SHARED void transform_covariance(const Update *u, const Belief *b) {
  matrix_product(u->product, u->left, b->covariance, b->total, b->total, b->total);
  product_transposed(b->covariance, u->product, u->left, b->total, b->total, b->total);
}

/* Whiten the innovation, and return whether it is no chance. */
SHARED int is_surprising(const Update *u, const Belief *b) {
  const Int rows = u->rows;
  matrix_product(u->weighted, u->measures, b->covariance, rows, b->total, b->total);
  product_transposed(u->root, u->weighted, u->measures, rows, b->total, rows);
  accumulate(u->root, 1, u->noise, rows * rows);
  EACH(i, rows) u->root[i * (rows + 1)] *= 1 + VARIANCE_ROUNDING;
  cholesky(u->root, rows);
  copy(u->whitened, u->innovation, rows);
  solve_lower(u->root, u->whitened, rows);
  return dot(u->whitened, u->whitened, rows) > (double)rows + SURPRISE * sqrt(2 * (double)rows);
}

/* Kalman's update, once the innovation is whitened. */
SHARED void kalman_update(const Update *u, const Belief *b) {
  const Int n = b->total, rows = u->rows, estimated = n - 2 * b->size;
  double correction[n];
  product_transposed(u->gain, b->covariance, u->measures, n, n, rows);
  EACH(i, n) solve_cholesky(u->root, AT(u->gain, i, rows), rows);
  product_transposed(correction, u->gain, u->innovation, n, rows, 1);
  accumulate(b->summary, 1, correction, b->size);
  accumulate(b->disturbance, 1, correction + b->size + estimated, b->size);
  EACH(j, estimated) {
    double *parameter = b->parameters + u->estimated[j];
    *parameter = clip(*parameter + correction[b->size + j], u->bounds[j], u->bounds[estimated + j]);
  }
  /* Joseph's form keeps P positive even when the measurement is far more certain than the prediction. */
  matrix_product(u->left, u->gain, u->measures, n, rows, n);
  rescale(u->left, -1, n * n);
  add_to_diagonal(u->left, 1, n);
  transform_covariance(u, b);
  matrix_product(u->weighted, u->gain, u->noise, n, rows, rows);
  product_transposed(u->product, u->weighted, u->gain, n, rows, n);
  accumulate(b->covariance, 1, u->product, n * n);
}

/* Learn the noise levels from the update by a sample. `random_sample` is the covariance of a random one's z. */
SHARED void adapt_levels(const Update *u, Belief *b, const double *random_sample) {
  const Int k = b->size;
  double change[k];
  /* Two successive measurements each put their own noise into this difference. */
  EACH(i, k) change[i] = u->innovation[i] - b->residual[i];
  copy(u->product, random_sample, k * k);
  cholesky(u->product, k);
  solve_lower(u->product, change, k);
  const double seen = smaller(MOST_SAMPLING_SEEN, dot(change, change, k) / (2 * (double)k));
  const double rate =
      seen < FAR_BELOW * b->sampling ? 0.5 : larger(SAMPLING_RATE, 1 / (b->innovations + 1 + PRIOR_STEPS));
  b->sampling = larger(b->sampling + rate * (seen - b->sampling), LEAST_SAMPLING);
  /* The bias takes many steps to fade, and the level would wind up meanwhile. So this innovation must show it. */
  const int shown = dot(u->whitened, b->bias, k) >= STILL_BIASED * dot(b->bias, b->bias, k);
  EACH(i, k) b->bias[i] += BIAS_RATE * (u->whitened[i] - b->bias[i]);
  const double by_chance = (double)k * BIAS_RATE / (2 - BIAS_RATE);
  const double growth = PROCESS_RATE * (dot(b->bias, b->bias, k) / by_chance - TOLERATED_BIAS);
  b->process = clip(b->process * exp(smaller(growth, shown ? log(FASTEST_GROWTH) : 0)), LEAST_PROCESS, MOST_PROCESS);
  EACH(i, k) b->residual[i] = u->innovation[i] - dot(AT(u->gain, i, k), u->innovation, k);
  b->innovations++;
}
