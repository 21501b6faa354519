/* The exact step: move agents as far as the walls let them.

   A move is a ray that is cast against every solid. Where it hits, the goal is projected onto the walls met so far,
   and the rest of the way is cast again. An agent thus only ever travels along segments that were found free, so it
   crosses no wall, however thin the wall or long the move. */
#include "native/base.h"

/* As in collider.py. */
#define MOST_SUBSTEPS 16
/* Walls met in one piece of a move. An agent that meets more is wedged in a corner, and stays there. */
#define MOST_CONTACTS 4
/* Newton steps along a ray. Faces need one each, and a ray that grazes a curve halves its distance with each. */
#define MOST_ITERATIONS 40
/* A move that nears a wall by less than this share of the skin runs along it, and is tilted by rounding alone. */
#define GRAZING 1e-3
/* Two unit normals whose angle has a smaller squared sine are parallel. */
#define PARALLEL 1e-12

/* There are D axes. `curve` writes the signed distance from a solid that has no faces, and then its gradient. */
#ifdef FIXED_SIZES
typedef void Law;
#define MOST_DIMENSIONS D
#else
#include "native/interpreter.c"
#define D ((int)solids->dimension)
#define MOST_DIMENSIONS MOST_STATES
#define curve(solid, result, point) evaluate_curve(solids->curves[solid], result, point)

static void evaluate_curve(const Law *law, double *result, const double *point) {
  V given[law->width], found[law->size];
  EACH(k, law->width) given[k] = all(point[k]);
  INTERPRET(law, found, given);
  EACH(k, law->size) result[k] = found[k][0];
}
#endif

typedef struct {
  Int dimension, count;
  const double *bounds; /* For each solid, its lower and its upper corner. */
  const Int *starts; /* Solid k has the faces from starts[k] to starts[k + 1]. */
  const double *faces; /* For each face, its normal and its offset. */
  const Law *const *curves;
  const double *lower, *periods; /* Of the domain, with a period of 0 for none. */
  const double *directions; /* Unit vectors in which to look for free space. */
  Int direction_count;
  double skin, size; /* As in geometry.py. */
  double room; /* The domain's least half width. */
  double inset; /* The depth at which the solids absorb an agent, or 0 if they stop it. */
  Int hollow; /* The solid round a convex domain, or -1. */
} Solids;

typedef struct {
  double share, gap, normal[MOST_DIMENSIONS];
} Hit;

#define DOT(a, b) dot(a, b, D)

/* Return the convex function of a solid that is negative inside it, and write its gradient. */
static inline double plane(const Solids *solids, Int solid, const double *point, double *normal) {
  const double *face = solids->faces + (D + 1) * solids->starts[solid];
  const double *end = solids->faces + (D + 1) * solids->starts[solid + 1];
  if (face == end) {
    double result[1 + MOST_DIMENSIONS] = {0};
    curve(solid, result, point);
    EACH(k, D) normal[k] = result[1 + k];
    return result[0] + solids->inset;
  }
  const double *nearest = face;
  double gap = DOT(face, point) - face[D];
  for (face += D + 1; face < end; face += D + 1) {
    const double other = DOT(face, point) - face[D];
    if (other > gap) {
      gap = other;
      nearest = face;
    }
  }
  EACH(k, D) normal[k] = nearest[k];
  return gap + solids->inset;
}

/* Tells whether the bounding box of a solid comes within `reach` of that of a move. */
static inline int is_near(const Solids *solids, Int solid, const double *point, const double *move, double reach) {
  const double *lower = solids->bounds + 2 * D * solid, *upper = lower + D;
  int near = 1;
  EACH(k, D) {
    near &= point[k] - larger(-move[k], 0) - reach <= upper[k];
    near &= point[k] + larger(move[k], 0) + reach >= lower[k];
  }
  return near;
}

/* Follow a ray to the first solid. The solid's function is convex along it, so Newton's method approaches its first
   root from the free side. */
NOINLINE Hit cast(const Solids *solids, const double *point, const double *move) {
  Hit first = {1, 0, {0}};
  for (Int solid = 0; solid < solids->count; solid++) {
    if (solid == solids->hollow || !is_near(solids, solid, point, move, solids->skin)) continue;
    Hit hit = {0, 0, {0}};
    for (int iteration = 1; hit.share < first.share; iteration++) {
      double reached[D];
      EACH(k, D) reached[k] = point[k] + hit.share * move[k];
      hit.gap = plane(solids, solid, reached, hit.normal);
      const double approach = -DOT(hit.normal, move);
      if (!(approach > GRAZING * solids->skin)) break;
      if (hit.gap < solids->skin || iteration == MOST_ITERATIONS) {
        first = hit;
        break;
      }
      hit.share += (hit.gap - solids->skin / 2) / approach;
    }
  }
  return first;
}

/* Move `vector` in front of the planes, from the last to the first. Without `offsets` they pass through the origin.
   Each shift runs along the planes that caused one before (Gram-Schmidt), so it undoes none of them. */
NOINLINE void project(const Solids *solids, double *vector, int count, const double *normals, const double *offsets) {
  (void)solids;
  double basis[MOST_CONTACTS][D];
  int used = 0;
  for (int p = count - 1; p >= 0; p--) {
    const double *normal = normals + D * p;
    const double depth = (offsets ? offsets[p] : 0) - DOT(normal, vector);
    if (!(depth > 0)) continue;
    double *direction = basis[used];
    EACH(k, D) direction[k] = normal[k];
    EACH(b, used) {
      const double along = DOT(normal, basis[b]);
      EACH(k, D) direction[k] -= along * basis[b][k];
    }
    const double sine_squared = DOT(direction, direction);
    if (!(sine_squared > PARALLEL)) continue;
    const double factor = 1 / sqrt(sine_squared);
    EACH(k, D) {
      direction[k] *= factor;
      vector[k] += depth * factor * direction[k];
    }
    used++;
  }
}

/* Shorten a move that would end in the hollow solid, and tell whether it would. No other move meets that solid. */
NOINLINE int kept_within(const Solids *solids, const double *point, double *move, double *velocity) {
  if (solids->hollow < 0) return 0;
  double goal[D], normal[D];
  EACH(k, D) goal[k] = point[k] + move[k];
  const double gap = plane(solids, solids->hollow, goal, normal);
  if (!(gap < solids->skin)) return 0;
  EACH(k, D) move[k] += (2 * solids->skin - gap) * normal[k];
  if (velocity) project(solids, velocity, 1, normal, 0);
  return 1;
}

/* Move `point` as `wanted`, or else to the nearest place in front of the walls that it meets. */
NOINLINE void slide(const Solids *solids, double *point, const double *wanted, double *velocity) {
  double wish[D], move[D], normals[MOST_CONTACTS * D], offsets[MOST_CONTACTS];
  EACH(k, D) {
    move[k] = wanted[k];
    wish[k] = point[k] + wanted[k];
  }
  for (int contacts = 0; contacts < MOST_CONTACTS; contacts++) {
    kept_within(solids, point, move, velocity);
    const Hit hit = cast(solids, point, move);
    EACH(k, D) point[k] += hit.share * move[k];
    if (!(hit.share < 1)) return;
    EACH(k, D) {
      normals[D * contacts + k] = hit.normal[k];
      move[k] = wish[k];
    }
    /* The goal lies two skins off the wall, so that the way there clears the seams between solids. */
    offsets[contacts] = DOT(hit.normal, point) - hit.gap + 2 * solids->skin;
    project(solids, move, contacts + 1, normals, offsets);
    EACH(k, D) move[k] -= point[k];
    if (velocity) project(solids, velocity, contacts + 1, normals, 0);
  }
}

/* Write the push that reflection adds to the `point` that sliding alone has reached, and tell whether there is one.

   A reflected path ends as far from the free one as the free one ever went into the wall (Skorokhod). Between
   distances a and b, a Brownian path of variance v has the least distance (a + b - sqrt((a - b)^2 + 2 v E)) / 2, with E
   standard exponential (Lepingle, 1995). So against one flat wall, a step of any length is exact.
   A path that would be reflected by an absorbing solid is pushed onto it instead. */
static int reflected(const Solids *solids, const double *origin, const double *move, const double *point,
                     const double *covariance, double draw, double *push) {
  double back[D], normal[D], foot[D], unused[D], trace = 0;
  int pushed = 0;
  EACH(k, D) {
    back[k] = origin[k] - point[k];
    push[k] = 0;
    trace += covariance[k * D + k];
  }
  /* No path strays further than this from the straight one. */
  const double reach = sqrt(trace * draw / 2) + 2 * sqrt(DOT(move, move)) + 4 * solids->skin;
  for (Int solid = 0; solid < solids->count; solid++) {
    if (!is_near(solids, solid, point, back, reach)) continue;
    const double gap = plane(solids, solid, point, normal);
    const double before = larger(gap + DOT(normal, back), 0);
    const double after = gap + DOT(normal, back) + DOT(normal, move);
    double variance = 0;
    EACH(k, D) variance += normal[k] * DOT(covariance + k * D, normal);
    const double deepest = (sqrt((before - after) * (before - after) + 2 * variance * draw) - before - after) / 2;
    /* Sliding has done part of the push, and so has any solid that overlaps this one. */
    const double missing = deepest - larger(-after, 0) - DOT(normal, push);
    if (!(missing > 0)) continue;
    EACH(k, D) foot[k] = point[k] - gap * normal[k];
    /* The foot may lie on the plane of a face, but beyond the face's end. */
    if (!(plane(solids, solid, foot, unused) < solids->skin / 4)) continue;
    if (solids->inset > 0) {
      EACH(k, D) push[k] = foot[k] - point[k];
      return 1;
    }
    EACH(k, D) push[k] += missing * normal[k];
    pushed = 1;
  }
  return pushed;
}

/* Change `ends`, and return the longest move that touched a wall. A move of more than half a period, for which the
   walls have no copies, is cut short and counts as infinitely long. `covariance` is null without noise, and
   that of the next agent is `stride` entries on. */
API double collide(const Solids *given, Int inertia, double substep, Int count, Int width, const double *starts,
                   double *ends, const double *covariance, Int stride, const double *draws) {
  /* A copy, so that the compiler knows that writing `ends` changes none of it. */
  const Solids copy = *given, *solids = &copy;
  const double *lower = solids->lower, *periods = solids->periods;
  double longest = 0;
  for (Int i = 0; i < count; i++) {
    const double *start = starts + width * i;
    double *end = ends + width * i;
    double origin[D], move[D], point[D], piece[D];
    int changed = 0;
    EACH(k, D) {
      origin[k] = start[k];
      move[k] = end[k] - start[k];
      if (periods[k] > 0) {
        origin[k] -= periods[k] * floor((start[k] - lower[k]) / periods[k]);
        if (fabs(move[k]) > periods[k] / 2) {
          move[k] = copysign(periods[k] / 2, move[k]);
          changed = 1;
          longest = INFINITY;
        }
      }
      point[k] = origin[k] + move[k];
      piece[k] = move[k];
    }
    const double share = cast(solids, origin, move).share;
    if (share < 1 && solids->inset > 0) {
      EACH(k, D) end[k] = start[k] + share * move[k];
      continue;
    }
    if (share < 1 || kept_within(solids, origin, piece, 0)) {
      const double length = sqrt(DOT(move, move));
      const int pieces = length < MOST_SUBSTEPS * substep ? (int)larger(ceil(length / substep), 1) : MOST_SUBSTEPS;
      EACH(k, D) {
        point[k] = origin[k];
        piece[k] = move[k] / pieces;
      }
      for (int p = 0; p < pieces; p++) slide(solids, point, piece, inertia ? end + D : 0);
      longest = larger(longest, length);
      changed = 1;
    }
    if (covariance && reflected(solids, origin, move, point, covariance + stride * i, draws[i], piece)) {
      if (solids->inset > 0)
        EACH(k, D) point[k] += piece[k];
      else slide(solids, point, piece, 0);
      changed = 1;
    }
    if (changed)
      EACH(k, D) end[k] = point[k] + (start[k] - origin[k]);
  }
  return longest;
}
