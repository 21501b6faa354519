/* How far a point is from the walls, and the way out of one. */
#include "dynamics/walls/collisions.c"

/* Free space beside a point on a face is looked for this many skins away. */
#define PROBE_SKINS 16
/* The search for a way out of a wall widens by this factor, from the depth of the point. */
#define WIDENING 1.25
#define MOST_WIDENINGS 120
/* From its second try on it reaches this share of the walls' size at least. */
#define LEAST_REACH 1e-5

/* Write the copy of `point` that lies in the domain. */
SHARED void into_domain(const Solids *solids, const double *point, double *wrapped) {
  EACH(k, D) {
    const double period = solids->periods[k];
    wrapped[k] = point[k] - (period > 0 ? period * floor((point[k] - solids->lower[k]) / period) : 0);
  }
}

/* A lower bound on the distance from the walls that are within `reach`, which is negative inside one. `outwards` leads
   away from the nearest. */
SHARED double clearance(const Solids *solids, const double *point, double reach, double *outwards) {
  double wrapped[D], normal[D], still[D], least = INFINITY;
  clear(still, D);
  into_domain(solids, point, wrapped);
  EACH(solid, solids->count) {
    if (!is_near(solids, solid, wrapped, still, reach)) continue;
    const double gap = plane(solids, solid, wrapped, normal);
    if (gap < least && outwards) copy(outwards, normal, D);
    least = smaller(least, gap);
  }
  return least;
}

static int is_free(const Solids *solids, const double *point, double reach, const double *direction, double *place) {
  EACH(k, D) place[k] = point[k] + reach * direction[k];
  return clearance(solids, place, 2 * solids->skin, 0) > solids->skin;
}

/* Whether `point` is inside a wall. One on the surface is not. */
SHARED int is_buried(const Solids *solids, const double *point) {
  const double gap = clearance(solids, point, solids->skin, 0);
  if (!(fabs(gap) <= solids->skin)) return gap < 0;
  /* Where two solids meet, a point is on the surface of both and yet has no free space next to it. */
  double place[D];
  EACH(k, solids->direction_count) {
    if (is_free(solids, point, PROBE_SKINS * solids->skin, AT(solids->directions, k, D), place)) return 0;
  }
  return 1;
}

/* Move a `point` that is inside a wall to about the nearest free place, if there is one. `solids` may be null. */
SHARED void expel(const Solids *solids, double *point) {
  if (!solids || !is_buried(solids, point)) return;
  double outwards[D], place[D];
  double reach = 2 * solids->skin - clearance(solids, point, solids->skin, outwards);
  EACH(widening, MOST_WIDENINGS) {
    /* The nearest face of the deepest solid is tried first. It may be hidden in another, so others follow. */
    for (int k = -1; k < solids->direction_count; k++) {
      if (!is_free(solids, point, reach, k < 0 ? outwards : AT(solids->directions, k, D), place)) continue;
      copy(point, place, D);
      return;
    }
    reach = larger(WIDENING * reach, LEAST_REACH * smaller(solids->size, solids->room));
  }
}

/* Write whether each of `points` is buried, after those that were have been expelled if that is asked. */
API void find_buried(const Solids *solids, Int expelling, Int count, double *points, Int *buried) {
  EACH(i, count) {
    if (expelling) expel(solids, AT(points, i, D));
    buried[i] = is_buried(solids, AT(points, i, D));
  }
}

#undef D
