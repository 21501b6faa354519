/* Where agents can be, and where they get to: the box, the walls and the exits together. */
#include "clouds/points.c"
#include "dynamics/walls/clearance.c"

/* `walls` and `exits` are null if there are none. */
typedef struct {
  const StateBox *box;
  const Solids *walls, *exits;
  Int exit_count;
  const Law *place; /* A whole state -> 0 if the agent is present, and else the number of its exit. */
  const Law *const *within; /* For each exit, a whole state -> the nearest one in it. */
} Terrain;

SHARED int place_of(const Terrain *terrain, const double *state) {
  double place = 0;
  if (terrain->exits) APPLY(terrain->place, &place, state);
  return place > 0 ? (int)place : 0;
}

typedef struct {
  Part part;
  const Terrain *terrain;
  int place;
} InPlace;

SHARED int is_in_place(const Points *points, double *state) {
  const InPlace *rule = points->rule;
  return in_whole(points, state) && place_of(rule->terrain, state) == rule->place;
}

/* Change the state `end` to where an agent arrives who heads for it from `start`. The `covariance` of its random
   displacement may be null, and `draw` is as in `reflected`. */
SHARED void move_agent(const Terrain *terrain, const double *start, double *end, const double *covariance,
                       double draw) {
  const StateBox *box = terrain->box;
  if (place_of(terrain, start)) {
    copy(end, start, box->width);
  } else {
    if (terrain->walls) collide(terrain->walls, box->inertia, 0, 1, box->width, start, end, covariance, 0, &draw);
    if (!terrain->exits) return;
    collide(terrain->exits, 0, 0, 1, box->width, start, end, covariance, 0, &draw);
    /* Noise may have reached an exit that lies behind a thin wall. */
    if (terrain->walls && covariance) collide(terrain->walls, box->inertia, 0, 1, box->width, start, end, 0, 0, 0);
  }
  if (place_of(terrain, end)) clear(end + box->dimension, box->moving - box->dimension);
}
