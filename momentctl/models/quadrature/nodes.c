/* Find a few weighted nodes that share the moments of many agents.

   Cluster centres follow the population's shape, and a Newton iteration then moves them and their weights as little as
   it can to match the moments. Where that fails, Caratheodory's theorem supplies nodes among the agents themselves.
   Every stage has a fixed most number of steps. */
#include "clouds/caratheodory.c"
#include "clouds/ellipsoids.c"
#include "clouds/kinds.c"
#include "models/quadrature/space.c"

/* Moments within this share of a population's are possible, as in inversion.py. */
#define POSSIBLE 2e-5
/* The crowd's own frame is widened until the farthest agent lies at this coordinate, just beyond the kernels' box. */
#define FARTHEST 3.0
/* A node has 1 + d free numbers. Nodes too few for all moments fit them in least squares, which predicts better than
   matching a lower degree exactly. Degrees beyond this many moments add cost alone, and are left out. */
#define FITTED_PER_NUMBER 3
#define FEWEST_FITTED 64
/* Once all agents have left, they take this share of the nodes. */
#define OF_NODES_FOR_EXITS 0.5

typedef struct {
  Int width, capacity, level_count;
  Int local; /* Whether the kernels are taken in the crowd's own frame. */
  const Int *levels; /* The number of kernels up to each degree, from the highest down. */
  const Int *degrees; /* That of each kernel on each axis, or null if they are no products. */
  const Space *space;
  Matching *matching;
  Clusters *clusters;
  Kinds *kinds;
  Int *varying; /* (width) The axes on which the agents at hand differ. */
  double *covariance; /* (width, width) Theirs. */
  double *rival; /* (capacity, width) */
  double *rival_weights; /* (capacity) */
} NodeFinder;

/* Move the sample to its copies nearest to the circular mean, so that a crowd on a seam is one crowd. */
static void unwrap_sample(const NodeFinder *f) {
  const Clusters *c = f->clusters;
  EACH(k, f->width) {
    if (!f->space->circular[k]) continue;
    const double half = f->space->terrain->box->half_widths[k];
    double *axis = c->sample + k, sine = 0, cosine = 0;
    EACH(i, c->size) {
      sine += c->weights[i] * sin(PI * axis[i * f->width] / half);
      cosine += c->weights[i] * cos(PI * axis[i * f->width] / half);
    }
    const double mean = atan2(sine, cosine) / PI * half;
    EACH(i, c->size) axis[i * f->width] -= 2 * half * round((axis[i * f->width] - mean) / (2 * half));
  }
}

/* Choose the kernels whose moments settle the others, for agents that differ on the varying axes alone. */
static void choose_kernels(const NodeFinder *f) {
  Matching *m = f->matching;
  m->chosen_count = 0;
  EACH(j, m->size) {
    int settled = 0;
    if (f->degrees)
      EACH(k, f->width) settled |= !f->varying[k] && f->degrees[j * f->width + k];
    if (!settled) m->chosen[m->chosen_count++] = j;
  }
}

/* Take a sample of `agents`, and set the matching's frame, target and bounds for them. */
static void survey_agents(const NodeFinder *f, const Points *agents) {
  const Int n = f->width;
  Matching *m = f->matching;
  Clusters *c = f->clusters;
  double *center = m->frame, *whitening = m->frame + n, farthest = FARTHEST;
  c->size = thinned(agents, c->most_points, c->sample, c->weights);
  unwrap_sample(f);
  const Points sample = points_of(c->sample, c->weights, c->size, n);
  find_spread(&sample, center, f->covariance);
  find_roots(n, f->covariance, f->space->terrain->box->half_widths, f->varying, m->root, whitening);
  copy(m->bounds, f->space->bounds, 2 * n);
  EACH_POINT(at, &sample)
    EACH(k, n) {
      double seen = 0;
      EACH(i, n) seen += (at.state[i] - center[i]) * whitening[i * n + k];
      farthest = larger(farthest, fabs(seen));
      /* Agents that have left the box may be followed. */
      m->bounds[k] = smaller(m->bounds[k], at.state[k]);
      m->bounds[n + k] = larger(m->bounds[n + k], at.state[k]);
    }
  rescale(whitening, FARTHEST / farthest, n * n);
  if (!f->local) clear(center, n), set_identity(whitening, n);
  mean_of(m->kernels, agents, m->frame, m->target);
  choose_kernels(f);
  m->reweigh = 1;
}

/* Write the centres of at most `most` clusters of the sample, outside the walls. */
static void start_from_clusters(const NodeFinder *f, Int most, Nodes *nodes) {
  const Terrain *terrain = f->space->terrain;
  const Int n = f->width, d = terrain->box->dimension;
  Clusters *c = f->clusters;
  double units[n], first[n], positions = 0;
  /* The other axes get a unit in which they have the spread of the positions. */
  EACH(k, n) units[k] = larger(f->covariance[k * (n + 1)], LEAST_VARIANCE * square(terrain->box->half_widths[k]));
  EACH(k, d) positions += units[k] / (double)d;
  EACH(k, n) units[k] = k < d ? 1 : sqrt(units[k] / positions);
  copy(first, c->sample, n);
  EACH(i, c->size)
    for (Int k = d; k < n; k++) c->sample[i * n + k] *= (double)f->varying[k] / units[k];
  k_means(c, most);
  nodes->count = c->count;
  copy(nodes->weights, c->shares, c->count);
  EACH(a, c->count) {
    double *node = AT(nodes->points, a, n);
    EACH(k, n) node[k] = f->varying[k] ? c->centers[a * n + k] * units[k] : first[k];
    if (!f->space->walled || !(clearance(terrain->walls, node, 0, 0) < 0)) continue;
    const double *nearest = c->sample;
    EACH(i, c->size)
      if (squared_gap(AT(c->sample, i, n), node, d) < squared_gap(nearest, node, d)) nearest = c->sample + i * n;
    copy(node, nearest, d);
    expel(terrain->walls, node);
  }
}

/* Shift `nodes` to the centroid of `agents`, and stretch them to their covariance as far as they span it. */
static void give_covariance(const NodeFinder *f, const Points *agents, const Nodes *nodes) {
  const StateBox *box = f->space->terrain->box;
  const Int n = f->width;
  EACH(k, n)
    if (f->varying[k] && box->periodic[k]) return;
  const Points held = points_of(nodes->points, nodes->weights, nodes->count, n);
  double center[n], own_center[n], own[n * n], map[n * n], moved[n];
  find_spread(agents, center, f->covariance);
  find_spread(&held, own_center, own);
  find_stretching(n, own, f->covariance, box->half_widths, f->varying, map);
  EACH(a, nodes->count) {
    double *node = AT(nodes->points, a, n);
    copy(moved, center, n);
    EACH(k, n) accumulate(moved, node[k] - own_center[k], AT(map, k, n), n);
    EACH(k, n)
      if (!f->varying[k]) moved[k] = node[k];
    confine_node(f->space, node, moved);
    copy(node, moved, n);
  }
}

/* The number of the chosen kernels, up to some degree, that `count` nodes are fitted to. */
static Int fitted_count(const NodeFinder *f, Int count) {
  const Matching *m = f->matching;
  Int numbers = count, fitted = m->chosen_count;
  EACH(k, f->width) numbers += count * f->varying[k];
  EACH(level, f->level_count) {
    while (fitted > 0 && m->chosen[fitted - 1] >= f->levels[level]) fitted--;
    if (fitted <= FEWEST_FITTED || fitted <= FITTED_PER_NUMBER * numbers) break;
  }
  return fitted;
}

static void replace_nodes(Nodes *nodes, const Nodes *others, Int width) {
  nodes->count = others->count;
  copy(nodes->points, others->points, others->count * width);
  copy(nodes->weights, others->weights, others->count);
}

/* Each of these writes at most `most` nodes, and returns the relative error of their moments. */

static double find_alike(const NodeFinder *f, const Points *agents, Int most, Nodes *nodes) {
  if (agents->count <= most) {
    nodes->count = sample_of(agents, most, nodes->points, nodes->weights);
    return 0;
  }
  Matching *m = f->matching;
  survey_agents(f, agents);
  start_from_clusters(f, most, nodes);
  const Int rows = m->chosen_count, fitted = m->chosen_count = fitted_count(f, most);
  double mismatch = match_within(f->space, m, nodes);
  m->chosen_count = rows;
  if (mismatch > MATCHED && most >= rows) {
    Nodes rival = {0, f->rival, f->rival_weights};
    choose_among(m, agents, most, &rival);
    const double error = rival.count ? match_within(f->space, m, &rival) : INFINITY;
    if (error < mismatch) mismatch = error, replace_nodes(nodes, &rival, f->width);
  }
  if (mismatch > POSSIBLE) give_covariance(f, agents, nodes);
  return mismatch > POSSIBLE || fitted < rows ? mismatch_of(m, nodes) : mismatch;
}

/* The joint moments are fewer than those of all kinds. The weights stay, so that each kind keeps its share. */
static double match_jointly(const NodeFinder *f, const Points *agents, Nodes *nodes) {
  const Int n = f->width;
  Matching *m = f->matching;
  Int numbers = nodes->count;
  double unused[n * n];
  EACH(k, n) f->varying[k] = 1;
  survey_agents(f, agents);
  EACH(k, n) numbers += nodes->count * (f->varying[k] = f->kinds->scales[k] == 0);
  find_roots(n, f->covariance, f->space->terrain->box->half_widths, f->varying, m->root, unused);
  m->reweigh = 0;
  if (!f->kinds->merged && m->chosen_count <= numbers) {
    Nodes rival = {0, f->rival, f->rival_weights};
    replace_nodes(&rival, nodes, n);
    if (match_within(f->space, m, &rival) <= POSSIBLE) replace_nodes(nodes, &rival, n);
  }
  return mismatch_of(m, nodes);
}

/* Nodes for each kind of agent on its own hold the joint moments too. */
static double find_by_kind(const NodeFinder *f, const Points *agents, Int most, Nodes *nodes) {
  Kinds *kinds = f->kinds;
  double mismatch = 0;
  if (kinds->count > most) merge_kinds(kinds, agents, most);
  share_out(kinds, most);
  EACH(k, f->width) f->varying[k] = kinds->scales[k] == 0;
  nodes->count = 0;
  EACH(kind, kinds->count) {
    const OfKind rule = {{agents}, kinds, kind};
    const Points members = part_of(&rule.part, is_of_kind);
    Nodes own = {0, AT(nodes->points, nodes->count, f->width), nodes->weights + nodes->count};
    mismatch = larger(mismatch, find_alike(f, &members, kinds->shares[kind], &own));
    rescale(own.weights, kinds->masses[kind], own.count);
    nodes->count += own.count;
  }
  return mismatch <= POSSIBLE && !kinds->merged ? mismatch : match_jointly(f, agents, nodes);
}

static double find_present(const NodeFinder *f, const Points *agents, Int most, Nodes *nodes) {
  const Terrain *terrain = f->space->terrain;
  EACH(k, f->width) f->varying[k] = 1;
  const int by_kind = agents->count > most && find_kinds(f->kinds, agents);
  const double mismatch = (by_kind ? find_by_kind : find_alike)(f, agents, most, nodes);
  EACH(a, nodes->count) {
    /* A sensor may report agents inside a wall, and a node there would move on through it. */
    expel(terrain->walls, AT(nodes->points, a, f->width));
    wrap(terrain->box, AT(nodes->points, a, f->width));
  }
  return mismatch;
}

/* Those who have left stay where they are, so a few nodes hold all that matters of them. */
static void find_departed(const NodeFinder *f, const Points *agents, const Law *within, Int most, Nodes *nodes) {
  Clusters *c = f->clusters;
  c->size = thinned(agents, c->most_points, c->sample, c->weights);
  k_means(c, most);
  nodes->count = c->count;
  MAP(within, c->count, nodes->points, {c->centers, f->width});
  copy(nodes->weights, c->shares, c->count);
}

/* Agents in each exit of `terrain` get nodes of their own, which keeps the share that has left. The error is NaN if
   the nodes are too few for that. */
SHARED double find_nodes(const NodeFinder *f, const Terrain *terrain, const Points *agents, Int most, Nodes *nodes) {
  if (!terrain || !terrain->exits) return find_present(f, agents, most, nodes);
  Int groups = 0;
  double mismatch = 0;
  for (InPlace rule = {{agents}, terrain, 0}; rule.place <= terrain->exit_count; rule.place++)
    groups += part_of(&rule.part, is_in_place).count > 0;
  if (groups > most) return NAN;
  nodes->count = 0;
  for (InPlace rule = {{agents}, terrain, (int)terrain->exit_count}; rule.place >= 0; rule.place--) {
    const Points members = part_of(&rule.part, is_in_place);
    if (!members.count) continue;
    const double mass = members.mass / agents->mass;
    const Int room = most - nodes->count - --groups, wanted = (Int)larger(1, OF_NODES_FOR_EXITS * mass * (double)most);
    Nodes own = {0, AT(nodes->points, nodes->count, f->width), nodes->weights + nodes->count};
    if (rule.place) find_departed(f, &members, terrain->within[rule.place - 1], fewer(wanted, room), &own);
    else mismatch = find_present(f, &members, room, &own);
    rescale(own.weights, mass, own.count);
    nodes->count += own.count;
  }
  return mismatch;
}

API double nodes_of(const NodeFinder *f, Int count, const double *states, const double *weights, Int most,
                    Nodes *nodes) {
  const Points agents = points_of(states, weights, count, f->width);
  return find_nodes(f, 0, &agents, most, nodes);
}
