/* From agents to components: split them into compact groups, and take each group's mean and covariance. The mixture
   then has the agents' centroid and covariance exactly, whatever the groups are. */
#include "clouds/kinds.c"
#include "dynamics/walls/terrain.c"

/* How much a standard deviation counts in the distance between agents, against one of the position. Velocities are soon
   forgotten, and traits never. */
#define VELOCITY_WEIGHT 0.5
#define TRAIT_WEIGHT 1.5
/* On a ring, a group of unlike oscillators is smeared all the way round, so the traits decide nearly alone. */
#define TRAIT_WEIGHT_ON_RING 4.5
/* An oblong crowd would be cut into one row of groups, which stay in a row however the crowd is squeezed later. So each
   of its principal axes is stretched by this power of its shortness, and at most this many times. */
#define ROUNDING_POWER 0.75
#define MOST_STRETCH 2.5
/* Agents at a wall count as this many standard deviations away from it. */
#define WALL_GAP 1.0
/* An axis has a spread of at least this many half widths. */
#define LEAST_AXIS_SPREAD 1e-12
/* A ring is cut open at the emptiest of this many places. */
#define RING_BINS 32

/* The coordinates in which the distance between agents is Euclidean. */
typedef struct {
  Int width, dimension, solid_count;
  double trait_weight;
  double *cuts; /* (width) On a periodic axis, an agent below this counts as a period farther on. */
  double *center, *scales; /* (width) */
  double *stretch; /* (dimension, dimension) */
  Int *dividing; /* (solid_count) Whether agents are on both sides of each solid. */
} Metric;

/* `count` components so far, of `capacity` in all. */
typedef struct {
  Int width, capacity, most_points, count;
  Int mixed_kinds; /* The number of kinds, if that exceeded the components. */
  const Terrain *terrain;
  Metric *metric;
  Clusters *clusters;
  Kinds *kinds;
  Int *order; /* (most_points) */
  double *weights; /* (capacity) */
  double *means; /* (capacity, width) */
  double *covariances; /* (capacity, width, width) */
} Partition;

/* Mass counts against a cut by the inverse square of its distance, so the cut lies midway in the widest gap. */
static double find_cut(const StateBox *box, const Points *agents, int axis) {
  const double width = 2 * box->half_widths[axis] / RING_BINS;
  double masses[RING_BINS] = {0}, least = INFINITY, cut = 0;
  EACH_POINT(at, agents)
    masses[whole_within((at.state[axis] - box->lower[axis]) / width, 0, RING_BINS - 1)] += at.weight;
  EACH(place, RING_BINS) {
    double nearness = 0;
    EACH(bin, RING_BINS) nearness += masses[bin] / square(sin(PI * (bin + 0.5 - place) / RING_BINS));
    if (nearness < least) least = nearness, cut = place ? box->lower[axis] + place * width : -INFINITY;
  }
  return cut;
}

static void cut_open(const Partition *p, const double *state, double *opened) {
  EACH(k, p->width) opened[k] = state[k] + (state[k] < p->metric->cuts[k] ? 2 * p->terrain->box->half_widths[k] : 0);
}

/* Whether some of the sample is across a solid from the agent that is nearest to it. */
static int is_dividing(const Partition *p, int solid) {
  const Solids *walls = p->terrain->walls;
  const Clusters *c = p->clusters;
  const Int d = walls->dimension;
  double place[d], normal[d], nearest[d], least = INFINITY;
  EACH(k, d) {
    /* A solid beyond all of the sample on one axis divides nothing. */
    int below_it = 0, above_it = 0;
    EACH(i, c->size) {
      below_it += c->sample[i * p->width + k] < walls->bounds[2 * d * solid + k];
      above_it += c->sample[i * p->width + k] > walls->bounds[2 * d * solid + d + k];
    }
    if (walls->periods[k] == 0 && (below_it == c->size || above_it == c->size)) return 0;
  }
  clear(nearest, d);
  EACH(pass, 2)
    EACH(i, c->size) {
      into_domain(walls, AT(c->sample, i, p->width), place);
      const double gap = plane(walls, solid, place, normal);
      if (pass == 0 && gap < least) least = gap, copy(nearest, normal, d);
      if (pass == 1 && dot(normal, nearest, d) < 0) return 1;
    }
  return 0;
}

/* Write the symmetric map that makes positions of this covariance rounder. */
static void find_stretch(const Metric *metric, const double *covariance) {
  const Int d = metric->dimension;
  double positions[d * d], axes[d * d], factors[d];
  EACH(i, d) copy(AT(positions, i, d), AT(covariance, i, metric->width), d);
  const int longest = eigen(positions, d, factors, axes);
  const double largest = factors[longest];
  EACH(i, d) {
    const double thinness = largest > 0 ? pow(larger(factors[i] / largest, 0), ROUNDING_POWER / 2) : 1;
    factors[i] = 1 / larger(thinness, 1 / MOST_STRETCH);
  }
  from_eigen(metric->stretch, factors, axes, d);
}

/* Traits may have heavy tails, as natural frequencies do, so quartiles give their centre and spread. */
static void find_quartiles(const Partition *p, int axis, double *quartiles) {
  const Clusters *c = p->clusters;
  double passed = 0;
  int next = 0;
  sort_indices(p->order, c->size, c->sample + axis, p->width);
  EACH(k, 3) {
    while (next < c->size && passed < (k + 1) / 4.0 - 1e-12) passed += c->weights[p->order[next++]];
    quartiles[k] = c->sample[p->order[next - 1] * p->width + axis];
  }
}

static void find_metric(const Partition *p) {
  const StateBox *box = p->terrain->box;
  const Int n = p->width, d = box->dimension;
  const Points sample = points_of(p->clusters->sample, p->clusters->weights, p->clusters->size, n);
  Metric *metric = p->metric;
  double covariance[n * n], widest[2] = {0, 0}, quartiles[3];
  find_spread(&sample, metric->center, covariance);
  find_stretch(metric, covariance);
  EACH(solid, metric->solid_count) metric->dividing[solid] = is_dividing(p, solid);
  metric->trait_weight = TRAIT_WEIGHT;
  EACH(k, d)
    if (box->periodic[k]) metric->trait_weight = TRAIT_WEIGHT_ON_RING;
  EACH(k, box->moving) widest[k / d] = larger(widest[k / d], covariance[k * (n + 1)]);
  EACH(k, n) {
    double spread = k < d ? sqrt(widest[0]) : sqrt(widest[1]) / VELOCITY_WEIGHT;
    if (k >= box->moving) {
      find_quartiles(p, k, quartiles);
      metric->center[k] = quartiles[1];
      spread = quartiles[2] > quartiles[0] ? quartiles[2] - quartiles[0] : sqrt(larger(covariance[k * (n + 1)], 0));
    }
    metric->scales[k] = 1 / larger(spread, LEAST_AXIS_SPREAD * box->half_widths[k]);
  }
}

/* Write the coordinates of `state` in the metric. They may take its place. */
static void find_coordinates(const Partition *p, const double *state, double *coordinates) {
  const Metric *metric = p->metric;
  const Int d = metric->dimension;
  double scaled[MOST_STATES], place[MOST_STATES], normal[MOST_STATES];
  EACH(k, p->width) scaled[k] = (state[k] - metric->center[k]) * metric->scales[k];
  /* Agents are moved away from the walls, which opens a gap between those on the two sides of a thin one. */
  EACH(solid, metric->solid_count) {
    if (!metric->dividing[solid]) continue;
    into_domain(p->terrain->walls, state, place);
    const double gap = plane(p->terrain->walls, solid, place, normal);
    accumulate(scaled, WALL_GAP * exp(-fabs(gap) * metric->scales[0] / WALL_GAP), normal, d);
  }
  EACH(k, p->width) {
    if (k < d) coordinates[k] = dot(AT(metric->stretch, k, d), scaled, d);
    else coordinates[k] = k < p->terrain->box->moving ? scaled[k] : 2 * metric->trait_weight * atan(scaled[k]);
  }
}

/* Add to the sums of the next components each agent's moments about `origin`: all to the nearest, split on a tie. */
static void sum_groups(const Partition *p, const Points *agents, const double *origin) {
  const Int n = p->width;
  const Clusters *c = p->clusters;
  double offset[MOST_STATES], seen[MOST_STATES], gaps[c->count];
  EACH_POINT(at, agents) {
    double least = INFINITY, ties = 0;
    cut_open(p, at.state, offset);
    find_coordinates(p, offset, seen);
    accumulate(offset, -1, origin, n);
    EACH(a, c->count) least = smaller(least, gaps[a] = squared_gap(AT(c->centers, a, n), seen, n));
    EACH(a, c->count) ties += gaps[a] == least;
    EACH(a, c->count) {
      if (gaps[a] != least) continue;
      p->weights[p->count + a] += at.weight / ties;
      accumulate(AT(p->means, p->count + a, n), at.weight / ties, offset, n);
      add_outer(AT(p->covariances, p->count + a, n * n), at.weight / ties, offset, n);
    }
  }
}

/* Add at most `most` components for `agents`, whose weights sum to `mass`. */
static void add_components(Partition *p, const Points *agents, Int most, double mass) {
  const StateBox *box = p->terrain->box;
  const Int n = p->width, first = p->count;
  Clusters *c = p->clusters;
  double origin[MOST_STATES];
  clear(p->weights + first, most);
  clear(AT(p->means, first, n), most * n);
  clear(AT(p->covariances, first, n * n), most * n * n);
  if (agents->count <= most) {
    p->count += sample_of(agents, most, AT(p->means, first, n), p->weights + first);
    rescale(p->weights + first, mass, agents->count);
    return;
  }
  EACH(k, n) p->metric->cuts[k] = box->periodic[k] ? find_cut(box, agents, k) : -INFINITY;
  c->size = sample_of(agents, c->most_points, c->sample, c->weights);
  EACH(i, c->size) cut_open(p, AT(c->sample, i, n), AT(c->sample, i, n));
  /* Moments are summed about one agent, which keeps their digits, and leaves a constant trait exact. */
  copy(origin, c->sample, n);
  find_metric(p);
  EACH(i, c->size) find_coordinates(p, AT(c->sample, i, n), AT(c->sample, i, n));
  cluster_by_cuts(c, most);
  sum_groups(p, agents, origin);
  for (Int a = first; a < first + c->count; a++) {
    const double share = p->weights[a];
    if (!(share > 0)) continue;
    double *mean = AT(p->means, p->count, n), *covariance = AT(p->covariances, p->count, n * n);
    EACH(i, n) mean[i] = p->means[a * n + i] / share;
    EACH(i, n * n) covariance[i] = p->covariances[a * n * n + i] / share;
    add_outer(covariance, -1, mean, n);
    accumulate(mean, 1, origin, n);
    wrap(box, mean);
    p->weights[p->count++] = share * mass;
  }
}

/* Find `capacity` components, if need be by sharing the weights among copies. Agents that differ in a discrete trait go
   to different ones, if there are enough. */
SHARED void partition(Partition *p, const Points *agents) {
  const Int n = p->width, kinds = find_kinds(p->kinds, agents);
  p->mixed_kinds = kinds > p->capacity ? kinds : 0;
  p->count = 0;
  if (!kinds || p->mixed_kinds) {
    add_components(p, agents, p->capacity, 1);
  } else {
    share_out(p->kinds, p->capacity);
    for (OfKind rule = {{agents}, p->kinds, 0}; rule.kind < kinds; rule.kind++) {
      const Points members = part_of(&rule.part, is_of_kind);
      add_components(p, &members, p->kinds->shares[rule.kind], p->kinds->masses[rule.kind]);
    }
  }
  for (Int a = p->capacity - 1; p->count > 0 && a >= 0; a--) {
    const Int source = a % p->count, copies = (p->capacity - source + p->count - 1) / p->count;
    p->weights[a] = p->weights[source] / (double)copies;
    copy(AT(p->means, a, n), AT(p->means, source, n), n);
    copy(AT(p->covariances, a, n * n), AT(p->covariances, source, n * n), n * n);
  }
}

API void partition_of(Partition *p, Int count, const double *states, const double *weights) {
  const Points agents = points_of(states, weights, count, p->width);
  partition(p, &agents);
}
