/* Move components that coincide a little apart, along the noise. On one point they would stay together for ever. */
#include "models/mixture/partition.c"

/* They start this share of the population's spread apart, or of the distance over which noise outweighs the laws if
   that is longer. The variance errs by about its square. */
#define PARTING 0.01
/* That distance is sought among this many, from this share of the farthest up. */
#define TRIED_DISTANCES 200
#define SHORTEST_TRIED 1e-6

typedef struct {
  Int sources;
  double farthest;
  const double *directions; /* The noise over its norm, with a row for each state. */
  const double *offsets; /* A round cloud along those, with a point for each component. */
  const Law *outweighed; /* A point, a distance from it and the context -> whether the laws outweigh the noise there. */
} Parting;

/* How far noise spreads agents from `point` before laws or walls matter. */
static double noisy_distance(const Parting *parting, const Solids *walls, const double *point, const double *context) {
  const double room =
      walls ? larger(clearance(walls, point, INFINITY, 0), PARTING * smaller(walls->size, walls->room)) : INFINITY;
  double distance = 0, felt = 0;
  for (int k = TRIED_DISTANCES - 1; k >= 0 && felt == 0 && distance <= room; k--) {
    distance = parting->farthest * pow(SHORTEST_TRIED, k / (TRIED_DISTANCES - 1.0));
    APPLY(parting->outweighed, &felt, point, &distance, context);
  }
  return distance;
}

SHARED void part_components(const Parting *parting, const Partition *p, const double *context) {
  const Int n = p->width;
  const Points means = points_of(p->means, p->weights, p->capacity, n);
  double place[n], middle[n], deviations[n], covariance[n * n], along[parting->sources];
  find_spread(&means, middle, covariance);
  EACH(k, n) deviations[k] = sqrt(larger(covariance[k * (n + 1)], 0));
  matrix_product(along, deviations, parting->directions, 1, n, parting->sources);
  EACH(a, p->capacity) {
    Int members = 0, member = 0;
    copy(place, AT(p->means, a, n), n);
    clear(middle, n);
    EACH(b, p->capacity) {
      if (squared_gap(AT(p->means, b, n), place, n) == 0) accumulate(middle, 1, AT(parting->offsets, members++, n), n);
    }
    if (members < 2) continue;
    const double spread = sqrt(dot(along, along, parting->sources));
    const double length = PARTING * larger(spread, noisy_distance(parting, p->terrain->walls, place, context));
    EACH(b, p->capacity) {
      double *mean = AT(p->means, b, n);
      if (squared_gap(mean, place, n) != 0) continue;
      accumulate(mean, length, AT(parting->offsets, member++, n), n);
      accumulate(mean, -length / (double)members, middle, n);
      move_agent(p->terrain, place, mean, 0, 0);
    }
  }
}
