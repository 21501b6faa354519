/* Split weighted points into compact clusters, deterministically. */
#include "clouds/points.c"

/* Lloyd's iterations. The centres only start a Newton iteration, so they need not have settled. After cuts, the
   iterations only have to move a cut out of a cluster that it went through. */
#define SWEEPS 6
#define SWEEPS_AFTER_CUTS 3
/* Seeding ends when the seeds leave this share of the cloud's variance: they then cover every distinct point. */
#define COVERED 1e-14
/* A group with less scatter than this is one point, if all points together have a spread near 1. */
#define COINCIDENT 1e-12
/* Two points are equally far from their mean. Within this share the first is taken, so that rounding does not choose.
 */
#define TIED 1e-4

/* At most `capacity` clusters of a sample of `size` points. `thinned` keeps at most `most_points` and the outermost. */
typedef struct {
  Int width, most_points, capacity, size, count;
  double *sample; /* (most_points + 2 * width, width) */
  double *weights, *distances, *labels, *trial; /* (most_points + 2 * width) Labels are doubles, so loops vectorise. */
  double *axes; /* (width, most_points + 2 * width) The sample from its mean, axis by axis. */
  double *centers; /* (capacity, width) */
  double *shares; /* (capacity) */
  double *mean; /* (width) */
} Clusters;

static void load_axes(Clusters *c) {
  EACH(k, c->width) {
    double *axis = AT(c->axes, k, c->size);
    EACH(i, c->size) axis[i] = c->sample[i * c->width + k];
    c->mean[k] = dot(c->weights, axis, c->size);
    EACH(i, c->size) axis[i] -= c->mean[k];
  }
  clear(c->labels, c->size);
}

static void measure_from(const Clusters *c, const double *center, double *restrict distances) {
  const int size = (int)c->size;
  clear(distances, size);
  EACH(k, c->width) {
    const double *restrict axis = AT(c->axes, k, size), from = center[k];
    EACH(i, size) distances[i] += square(axis[i] - from);
  }
}

/* Lower each point's squared distance to that from a centre, and give it that `label` where it is nearer. */
static void claim(const Clusters *c, int label) {
  const int size = (int)c->size;
  double *restrict distances = c->distances, *restrict labels = c->labels;
  const double *restrict trial = c->trial;
  measure_from(c, AT(c->centers, label, c->width), c->trial);
  EACH(i, size) {
    labels[i] = trial[i] < distances[i] ? label : labels[i];
    distances[i] = smaller(distances[i], trial[i]);
  }
}

/* Put each centre on the mean of its points, and drop those that have none. */
static void recenter(Clusters *c) {
  const Int n = c->width;
  Int used = 0;
  clear(c->centers, c->count * n);
  clear(c->shares, c->count);
  EACH(i, c->size) {
    const int label = (int)c->labels[i];
    c->shares[label] += c->weights[i];
    EACH(k, n) c->centers[label * n + k] += c->weights[i] * c->axes[k * c->size + i];
  }
  EACH(a, c->count) {
    if (!(c->shares[a] > 0)) continue;
    EACH(k, n) c->centers[used * n + k] = c->centers[a * n + k] / c->shares[a];
    c->shares[used++] = c->shares[a];
  }
  c->count = used;
}

static void lloyd(Clusters *c, int sweeps) {
  EACH(sweep, sweeps) {
    fill(c->distances, INFINITY, c->size);
    clear(c->labels, c->size);
    EACH(a, c->count) claim(c, a);
    recenter(c);
  }
  EACH(a, c->count) accumulate(AT(c->centers, a, c->width), 1, c->mean, c->width);
}

/* Find at most `wanted` clusters of the sample. The seeds stand at fixed quantiles of the weighted squared distance
   from the seeds so far. That spreads them as k-means++ does at random. */
API void k_means(Clusters *c, Int wanted) {
  const double origin[MOST_STATES] = {0};
  double total = 0;
  load_axes(c);
  measure_from(c, origin, c->distances);
  const double covered = COVERED * dot(c->weights, c->distances, c->size);
  EACH(i, c->size) total += c->distances[i];
  EACH(i, c->size) c->distances[i] += total / (double)c->size + TINY;
  for (c->count = 0; c->count < wanted; c->count++) {
    const double left = dot(c->weights, c->distances, c->size);
    if (c->count && left <= covered) break;
    double ahead = fmod(((double)c->count + 0.5) * GOLDEN, 1) * left;
    int seed = 0;
    while (seed < c->size - 1 && (ahead -= c->weights[seed] * c->distances[seed]) > 0) seed++;
    EACH(k, c->width) c->centers[c->count * c->width + k] = c->axes[k * c->size + seed];
    claim(c, (int)c->count);
  }
  lloyd(c, SWEEPS);
}

/* Write the scatter matrix of one cluster about its centre, and return its trace. */
static double find_scatter(const Clusters *c, int label, double *scatter) {
  const Int n = c->width;
  double offset[MOST_STATES];
  clear(scatter, n * n);
  EACH(i, c->size) {
    if (c->labels[i] != label) continue;
    EACH(k, n) offset[k] = c->axes[k * c->size + i] - c->centers[label * n + k];
    add_outer(scatter, c->weights[i], offset, n);
  }
  return trace(scatter, n);
}

/* The same, seeded by cutting the widest group across its longest axis. Unlike seeds among the points, cuts move little
   when the points do. So a controller sees like groups at each step. */
SHARED void cluster_by_cuts(Clusters *c, Int wanted) {
  const Int n = c->width;
  double scatter[n * n], vectors[n * n], values[n], sizes[wanted];
  load_axes(c);
  c->count = 1;
  recenter(c);
  sizes[0] = INFINITY;
  while (c->count < wanted) {
    int widest = 0;
    EACH(a, c->count)
      if (sizes[a] > sizes[widest]) widest = a;
    if (!(find_scatter(c, widest, scatter) > COINCIDENT)) break;
    const double *direction = AT(vectors, eigen(scatter, n, values, vectors), n);
    const int added = (int)c->count++;
    fill(c->trial, -dot(direction, AT(c->centers, widest, n), n), c->size);
    EACH(k, n) accumulate(c->trial, direction[k], AT(c->axes, k, c->size), c->size);
    EACH(i, c->size)
      if (c->labels[i] == widest && c->trial[i] > 0) c->labels[i] = added;
    recenter(c);
    if (c->count == added) break;
    sizes[widest] = find_scatter(c, widest, scatter);
    sizes[added] = find_scatter(c, added, scatter);
  }
  lloyd(c, SWEEPS_AFTER_CUTS);
}

/* The index of the nearest of `count` centres. */
SHARED int nearest_center(const double *centers, Int count, Int width, const double *point, double *distance) {
  int nearest = 0;
  *distance = INFINITY;
  EACH(a, count) {
    const double gap = squared_gap(AT(centers, a, width), point, width);
    if (gap < *distance) *distance = gap, nearest = a;
  }
  return nearest;
}

/* Cluster `count` points whose first `dimension` axes are positions, as strata.py explains. Write each one's cluster to
   `labels` unless that is null, and for each cluster its most `central` point, or -1 if it has none. */
API void stratify(Clusters *c, Int dimension, Int count, const double *states, const double *weights, Int *labels,
                  Int *central) {
  const Int n = c->width;
  const Points points = points_of(states, weights, count, n);
  double scales[n], scaled[n], covariance[n * n], widest = 0, distance;
  find_spread(&points, scaled, covariance);
  EACH(k, dimension) widest = larger(widest, covariance[k * (n + 1)]);
  EACH(k, n) {
    const double variance = k < dimension ? widest : covariance[k * (n + 1)];
    scales[k] = variance > 0 ? 1 / sqrt(variance) : 1;
  }
  c->size = thinned(&points, c->most_points, c->sample, c->weights);
  EACH(i, c->size)
    EACH(k, n) c->sample[i * n + k] *= scales[k];
  k_means(c, c->capacity);
  clear(c->shares, c->count);
  EACH(a, c->count) central[a] = -1;
  EACH(i, count) {
    EACH(k, n) scaled[k] = states[i * n + k] * scales[k];
    const int label = nearest_center(c->centers, c->count, n, scaled, &distance);
    if (central[label] < 0 || distance < (1 - TIED) * c->distances[label])
      c->distances[label] = distance, central[label] = i;
    c->shares[label] += weights[i];
    if (labels) labels[i] = label;
  }
}

/* The same as `k_means`, for any number of points. */
API void cluster(Clusters *c, Int count, const double *states, const double *weights) {
  const Points points = points_of(states, weights, count, c->width);
  c->size = thinned(&points, c->most_points, c->sample, c->weights);
  k_means(c, c->capacity);
}
