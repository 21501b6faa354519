/* Ways round the walls in the plane. Elsewhere the roadmaps are empty, and all ways are straight. */
#include "search/swarm.c"

/* Longer than any way. */
#define UNREACHABLE ((REAL)1e12)
/* A ray that grazes a corner passes on its free side, unless it is this share of the berth on the other. */
#define PASSES_FREE ((REAL)0.1)

/* The lanes in which the segment from `a` to `b` crosses an edge. */
static Bits is_blocked(const Roadmap *map, const V *a, const V *b) {
  const V dx = b[0] - a[0], dy = b[1] - a[1];
  Bits blocked = {0};
  for (const REAL *edge = map->edges; edge < map->edges + 4 * map->edge_count; edge += 4) {
    const REAL ex = edge[2] - edge[0], ey = edge[3] - edge[1];
    const V to_x = edge[0] - a[0], to_y = edge[1] - a[1], sine = dx * ey - dy * ex;
    /* These are the shares of the segment and of the edge at which their lines meet, times the sine. */
    const V ours = to_x * ey - to_y * ex, theirs = to_x * dy - to_y * dx;
    blocked |= (Bits)(ours * (sine - ours) > 0) & (Bits)(theirs * (sine - theirs) >= 0);
  }
  return blocked;
}

/* The distance from `place` to each corner, if it sees that. */
static void sight_lines(const Roadmap *map, const V *place, V *lengths) {
  for (int k = 0; k < map->corner_count; k++) {
    const V corner[2] = {all(map->corners[4 * k]), all(map->corners[4 * k + 1])};
    const V length = lanes_sqrt(squared_distance(2, place, corner));
    lengths[k] = where(is_blocked(map, place, corner), all(UNREACHABLE), length);
  }
}

/* If a wall hides `aim` from `start`, put it as far off as the way round is long, in that way's first direction. */
NOINLINE void route(const Roadmap *map, const V *start, V *aim) {
  const int count = map->corner_count;
  if (!count) return;
  const Bits blocked = is_blocked(map, start, aim);
  if (!any(blocked)) return;
  V from_start[count], from_aim[count], shortest = where(blocked, all(UNREACHABLE), all(0));
  sight_lines(map, start, from_start);
  sight_lines(map, aim, from_aim);
  for (int first = 0; first < count; first++) {
    V onwards = all(UNREACHABLE);
    for (int last = 0; last < count; last++)
      onwards = lesser(onwards, map->between[first * count + last] + from_aim[last]);
    const V length = from_start[first] + onwards, stretch = length / (from_start[first] + SMALL);
    const Bits shorter = (Bits)(length < shortest);
    for (int i = 0; i < 2; i++)
      aim[i] = where(shorter, start[i] + stretch * (map->corners[4 * first + i] - start[i]), aim[i]);
    shortest = lesser(shortest, length);
  }
}

/* Turn the unit `heading` from `start` away from the corners that it would pass within `berth` over the next `reach`.
   The turns to the left and to the right add up, so a gate is met in its middle. */
NOINLINE void give_berth(const Roadmap *map, const V *start, V reach, V berth, V *heading) {
  if (!map->corner_count) return;
  V left = all(0), right = all(0);
  for (const REAL *corner = map->corners; corner < map->corners + 4 * map->corner_count; corner += 4) {
    const V to_x = corner[0] - start[0], to_y = corner[1] - start[1];
    const V along = heading[0] * to_x + heading[1] * to_y, across = heading[0] * to_y - heading[1] * to_x;
    const V outwards = heading[0] * corner[3] - heading[1] * corner[2];
    const V ahead = truth((Bits)(along > 0) & (Bits)(along < reach + berth));
    const V turn = ahead * greater(berth - lanes_fabs(across), all(0)) / greater(along, berth + SMALL);
    const Bits on_the_left = (Bits)(across > PASSES_FREE * berth * outwards);
    right = greater(right, where(on_the_left, turn, all(0)));
    left = greater(left, where(on_the_left, all(0), turn));
  }
  const V forward = heading[0];
  heading[0] -= (left - right) * heading[1];
  heading[1] += (left - right) * forward;
  normalise(2, heading);
}
