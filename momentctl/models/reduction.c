/* From agents to the blocks of a model's state, for each of the three closures. */
#include "models/mixture/parting.c"
#include "models/quadrature/nodes.c"

/* One of `kernels`, `finder` and `partition` says which closure this is. */
typedef struct {
  const Terrain *terrain;
  const Law *kernels;
  const NodeFinder *finder;
  Nodes *nodes;
  Partition *partition;
  const Parting *parting;
} Reduction;

/* Spare nodes have no weight, and stand on the first, where the laws are finite. */
static void write_nodes(const StateBox *box, const Nodes *nodes, Int capacity, double *population, double *constants) {
  const Int traits = box->width - box->moving;
  EACH(a, capacity) {
    const double *node = AT(nodes->points, a < nodes->count ? a : 0, box->width);
    copy(AT(population, a, box->moving), node, box->moving);
    constants[a] = a < nodes->count ? nodes->weights[a] : 0;
    copy(constants + capacity + a * traits, node + box->moving, traits);
  }
}

/* Write a mean and the lower triangle of a matrix, and return where they end. */
static double *write_gaussian(double *entries, const double *mean, const double *matrix, Int n) {
  copy(entries, mean, n);
  entries += n;
  EACH(i, n)
    EACH(j, i + 1) *entries++ = matrix[i * n + j];
  return entries;
}

/* Write the mass of the agents in one exit, and their moments about the box's centre. Return where they end. */
static double *write_departed(double *entries, const StateBox *box, const Points *agents, double mass) {
  const Int n = box->width;
  double mean[n], products[n * n];
  find_spread(agents, mean, products);
  accumulate(mean, -1, box->center, n);
  add_outer(products, 1, mean, n);
  rescale(mean, mass, n);
  rescale(products, mass, n * n);
  entries[0] = mass;
  return write_gaussian(entries + 1, mean, products, n);
}

static void reduce_to_mixture(const Reduction *r, const Points *agents, const double *context, double *population,
                              double *constants) {
  Partition *p = r->partition;
  const Int n = p->width;
  InPlace rule = {{agents}, r->terrain, 0};
  Points present = r->terrain->exits ? part_of(&rule.part, is_in_place) : *agents;
  const double remaining = present.mass / agents->mass;
  double idle[MOST_STATES];
  if (!present.count) {
    /* All have left, and the components stand by with no weight. */
    pick(agents, 1, idle);
    expel(p->terrain->walls, idle);
    present = points_of(idle, 0, 1, n);
  }
  partition(p, &present);
  if (r->parting && remaining > 0) part_components(r->parting, p, context);
  EACH(a, p->capacity) population = write_gaussian(population, AT(p->means, a, n), AT(p->covariances, a, n * n), n);
  copy(constants, p->weights, p->capacity);
  if (!r->terrain->exits) return;
  EACH(a, p->capacity) *population++ = remaining * p->weights[a];
  for (rule.place = 1; rule.place <= r->terrain->exit_count; rule.place++) {
    const Points departed = part_of(&rule.part, is_in_place);
    population = write_departed(population, r->terrain->box, &departed, departed.mass / agents->mass);
  }
}

/* Write the two blocks for `agents`, and return the relative error of their moments, or NaN as `find_nodes` does. */
SHARED double reduce(const Reduction *r, const Points *agents, const double *context, double *population,
                     double *constants) {
  if (r->kernels) mean_of(r->kernels, agents, 0, population);
  if (r->partition) reduce_to_mixture(r, agents, context, population, constants);
  if (!r->finder) return 0;
  const double mismatch = find_nodes(r->finder, r->terrain, agents, r->finder->capacity, r->nodes);
  write_nodes(r->terrain->box, r->nodes, r->finder->capacity, population, constants);
  return mismatch;
}

API double reduce_rows(const Reduction *r, Int count, const double *states, const double *weights,
                       const double *context, double *population, double *constants) {
  const Points agents = points_of(states, weights, count, r->terrain->box->width);
  return reduce(r, &agents, context, population, constants);
}
