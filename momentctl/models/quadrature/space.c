/* Match moments with nodes that keep out of the walls. */
#include "clouds/matching.c"
#include "dynamics/walls/terrain.c"

/* Each round pins the nodes that a wall has stopped, and moves the others again. */
#define WALL_ROUNDS 3
/* In half widths. A wall holds a point off by less than this, which is no obstacle to its move. */
#define STOPPED_BY 1e-8

/* The attributes of `Space` in space.py. */
typedef struct {
  Int width, capacity, walled;
  const Terrain *terrain;
  const Int *circular;
  const double *bounds;
  double *starts; /* (capacity, width) */
  double *start_weights; /* (capacity) */
} Space;

/* Change the position in `end` to where the walls let a node get from `start`. Return whether they stopped it. */
static int confine_node(const Space *space, const double *start, double *end) {
  const StateBox *box = space->terrain->box;
  double reached[MOST_STATES];
  int stopped = 0;
  copy(reached, end, box->width);
  move_agent(space->terrain, start, reached, 0, 0);
  EACH(i, box->dimension) {
    stopped |= fabs(reached[i] - end[i]) > STOPPED_BY * box->half_widths[i];
    end[i] = reached[i];
  }
  return stopped;
}

/* Do as `match` does, with no node carried into a wall or across one. */
API double match_within(const Space *space, const Matching *m, const Nodes *nodes) {
  const Int n = m->width, count = nodes->count;
  fill(m->mobile, 1, count);
  if (!space->walled) return match(m, nodes);
  copy(space->starts, nodes->points, count * n);
  copy(space->start_weights, nodes->weights, count);
  EACH(round, WALL_ROUNDS) {
    copy(nodes->points, space->starts, count * n);
    copy(nodes->weights, space->start_weights, count);
    const double mismatch = match(m, nodes);
    int blocked = 0;
    EACH(a, count) {
      if (confine_node(space, AT(space->starts, a, n), AT(nodes->points, a, n))) blocked = 1, m->mobile[a] = 0;
    }
    if (!blocked) return mismatch;
  }
  return mismatch_of(m, nodes);
}
