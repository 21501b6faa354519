/* The law of posts, which posts.py describes: each leader chooses an agent, and stands behind that agent's group. */
#include "search/routes.c"

/* Another leader counts as nearer once it is so by this share of the range. */
#define CLEARLY_NEARER ((REAL)0.1)
/* A leader is fully on one flank once it is this share of the range from the middle of its crew. */
#define FULLY_ASIDE ((REAL)0.1)
/* Shares are sums of rounded weights. */
#define SHARE_ROUNDING ((REAL)1e-5)
/* A leader has withdrawn once it lacks no more than this share of its retreat. */
#define WITHDRAWN ((REAL)0.25)
/* A flank is against a wall if it has less room than the other by this share of the post's distance. */
#define HEMMED_IN ((REAL)0.5)
/* The way round a group is barred once a wall leaves less than this share of the next angle. */
#define BARRED ((REAL)0.4)
/* Decides the side for a leader that is exactly opposite its post. */
#define TIE_BREAK ((REAL)1e-3)

/* What `survey` gives for a point: its distance from the pen, its position, and the next corner of its way. */
#define SURVEYED (1 + 2 * DIMENSION)
#define POSITION(surveyed) ((surveyed) + 1)
#define CORNER(surveyed) ((surveyed) + 1 + DIMENSION)

/* The points as the law reads them. */
typedef struct {
  const V *states;
  V *surveyed;
  V *pending; /* The weight of each point, or zero once it is settled in the pen. */
  V *nearest; /* Its distance from the nearest leader. */
  V *urgency; /* Its score before any leader's own terms. */
  V unsettled, outside, way_left;
} Herd;

NOINLINE void surveyed(const Setting *s, const V *state, V *restrict result) { CALL(survey, result, state); }

static void read_herd(const Setting *s, const Options *law, const V *y, Herd *herd) {
  V centre[DIMENSION];
  EACH_AXIS(i) centre[i] = all(0);
  herd->unsettled = herd->outside = herd->way_left = all(0);
  for (int a = 0; a < s->point_count; a++) {
    V *point = herd->surveyed + a * SURVEYED, nearest = all(INFINITY);
    surveyed(s, herd->states + a * STATES, point);
    herd->pending[a] = s->weights[a] * truth((Bits)(point[0] + law->margin > 0));
    herd->unsettled += herd->pending[a];
    herd->outside += s->weights[a] * truth((Bits)(point[0] > 0));
    herd->way_left += s->weights[a] * greater(point[0], all(0));
    EACH_AXIS(i) centre[i] += herd->pending[a] * POSITION(point)[i];
    for (int j = 0; j < LEADERS; j++)
      nearest = lesser(nearest, squared_distance(DIMENSION, POSITION(point), y + j * OWN_STATES));
    herd->nearest[a] = lanes_sqrt(nearest);
  }
  EACH_AXIS(i) centre[i] /= herd->unsettled + SMALL;
  for (int a = 0; a < s->point_count; a++) {
    const V *point = herd->surveyed + a * SURVEYED;
    const V urgency = point[0] + law->stray * lanes_sqrt(squared_distance(DIMENSION, POSITION(point), centre));
    herd->urgency[a] = where((Bits)(herd->pending[a] > 0), urgency, all(-INFINITY));
  }
}

/* Copy the whole `state` and the survey of the point that the leader at `place` goes for. */
static void choose(const Setting *s, const Options *law, const Herd *herd, const V *place, V *state, V *target) {
  const V sharpness = 1 / (CLEARLY_NEARER * law->range);
  V best = all(-INFINITY), chosen = all(0);
  for (int a = 0; a < s->point_count; a++) {
    const V distance = lanes_sqrt(squared_distance(DIMENSION, POSITION(herd->surveyed + a * SURVEYED), place));
    const V rivalled = lesser(sharpness * (distance - herd->nearest[a]), all(1));
    const V score = herd->urgency[a] - law->travel * distance - law->rivalry * rivalled;
    chosen = where((Bits)(score > best), all(a), chosen);
    best = greater(best, score);
  }
  for (int lane = 0; lane < LANES; lane++) {
    const int a = (int)chosen[lane];
    for (int i = 0; i < STATES; i++) state[i][lane] = herd->states[a * STATES + i][lane];
    for (int i = 0; i < SURVEYED; i++) target[i][lane] = herd->surveyed[a * SURVEYED + i][lane];
  }
}

/* How much each point belongs to the group of `target`, and that group's `centre`. */
static void find_group(const Setting *s, const Options *law, const Herd *herd, const V *target, V *members, V *centre) {
  const V per_area = 1 / (law->group * law->group);
  V total = all(SMALL);
  EACH_AXIS(i) centre[i] = all(0);
  for (int a = 0; a < s->point_count; a++) {
    const V *point = herd->surveyed + a * SURVEYED, behind = point[0] - target[0];
    /* Neighbours with a fence between them have ways of very different lengths. */
    const V apart = greater(squared_distance(DIMENSION, POSITION(point), POSITION(target)), behind * behind);
    members[a] = herd->pending[a] * greater(1 - apart * per_area, all(0));
    total += members[a];
    EACH_AXIS(i) centre[i] += members[a] * (POSITION(point)[i] - POSITION(target)[i]);
  }
  EACH_AXIS(i) centre[i] = POSITION(target)[i] + centre[i] / total;
}

/* The mean of the group's members that are farthest from its `centre` in `direction`. It moves without jumps. */
static void find_edge(const Setting *s, const Options *law, const Herd *herd, const V *members, const V *centre,
                      const V *direction, V *edge) {
  const V per_length = 1 / law->group;
  V total = all(SMALL);
  EACH_AXIS(i) edge[i] = all(0);
  for (int a = 0; a < s->point_count; a++) {
    V offset[DIMENSION];
    EACH_AXIS(i) offset[i] = POSITION(herd->surveyed + a * SURVEYED)[i] - centre[i];
    const V out = greater(per_length * lanes_dot(DIMENSION, offset, direction), all(0));
    const V weight = members[a] * (out * out) * (out * out);
    total += weight;
    EACH_AXIS(i) edge[i] += weight * offset[i];
  }
  EACH_AXIS(i) edge[i] = centre[i] + edge[i] / total;
}

/* The unit direction in which an agent like `state` should go from `place`. */
static void find_heading(const Setting *s, const Options *law, const V *state, const V *place, V *heading) {
  V moved[STATES], there[SURVEYED];
  memcpy(moved, state, sizeof moved);
  EACH_AXIS(i) moved[i] = place[i];
  surveyed(s, moved, there);
  EACH_AXIS(i) heading[i] = CORNER(there)[i] - POSITION(there)[i];
  const V reach = normalise(DIMENSION, heading);
  give_berth(s->agents_map, place, reach, law->berth, heading);
}

/* The `side`, across `heading` and at most of length 1, on which the leader at `place` is of those near `centre`. */
static void find_side(const Setting *s, const Options *law, const V *y, const V *place, const V *centre,
                      const V *heading, V *side) {
  V total = all(0);
  (void)s;
  EACH_AXIS(i) side[i] = all(0);
  for (const V *other = y; other < y + LEADER_STATES; other += OWN_STATES) {
    const V near = 1 / (1 + squared_distance(DIMENSION, other, centre) / (law->range * law->range));
    total += near;
    EACH_AXIS(i) side[i] += near * (place[i] - other[i]);
  }
  const V along = lanes_dot(DIMENSION, side, heading);
  EACH_AXIS(i) side[i] = (side[i] - along * heading[i]) / total;
  const V aside = lesser(normalise(DIMENSION, side) / (FULLY_ASIDE * law->range), all(1));
  EACH_AXIS(i) side[i] *= aside;
}

/* Move `place` to where an agent with the whole `state` gets that heads for it. Return how far the walls moved it. */
static V keep_free(const Setting *s, const Options *law, const V *state, V *place) {
  V wanted[STATES], reached[STATES];
  memcpy(wanted, state, sizeof wanted);
  EACH_AXIS(i) wanted[i] = place[i];
  confined(s, state, wanted, law, reached);
  EACH_AXIS(i) place[i] = reached[i];
  return lanes_sqrt(squared_distance(DIMENSION, wanted, reached));
}

/* Make `vector` a unit vector at right angles to the unit vector `other`. */
static void across(const Setting *s, const V *other, V *vector) {
  const V along = lanes_dot(DIMENSION, vector, other);
  (void)s;
  EACH_AXIS(i) vector[i] -= along * other[i];
  normalise(DIMENSION, vector);
}

/* The lanes in which a wall is within `radius` of the group's `centre` on its `flank`, but not on the other. */
static Bits is_hemmed_in(const Setting *s, const Options *law, const V *state, const V *centre, V radius,
                         const V *flank) {
  V near[DIMENSION], far[DIMENSION];
  EACH_AXIS(i) near[i] = centre[i] + radius * flank[i], far[i] = centre[i] - radius * flank[i];
  return (Bits)(keep_free(s, law, state, near) - keep_free(s, law, state, far) > HEMMED_IN * radius);
}

/* If the leader at `place` is far round the group from its `post`, move that to a wider circle, a `cut` ahead. */
static void go_round(const Setting *s, const Options *law, const V *state, const V *place, const V *centre,
                     const V *side, V *post) {
  V here[DIMENSION], there[DIMENSION], onwards[DIMENSION], flank[DIMENSION], ahead[DIMENSION], step[DIMENSION];
  EACH_AXIS(i) here[i] = place[i] - centre[i], there[i] = post[i] - centre[i];
  normalise(DIMENSION, here);
  const V radius = normalise(DIMENSION, there), cosine = lanes_dot(DIMENSION, here, there);
  if (!any((Bits)(cosine < law->cut))) return;
  /* From the front, each leader goes round its own flank, unless that is against a wall. */
  EACH_AXIS(i) onwards[i] = there[i] + greater(-cosine, all(0)) * side[i];
  onwards[0] -= TIE_BREAK * here[DIMENSION - 1];
  onwards[DIMENSION - 1] += TIE_BREAK * here[0];
  across(s, here, onwards);
  EACH_AXIS(i) flank[i] = here[i] + onwards[i];
  across(s, there, flank);
  const Bits turns_back = (Bits)(cosine < 0) & is_hemmed_in(s, law, state, centre, radius, flank);
  EACH_AXIS(i) onwards[i] = where(turns_back, -onwards[i], onwards[i]);
  const V wide = radius + law->swing * clipped(law->cut - cosine, 0, 1), sine = lanes_sqrt(1 - law->cut * law->cut);
  EACH_AXIS(i) ahead[i] = centre[i] + wide * (law->cut * here[i] + sine * onwards[i]);
  keep_free(s, law, state, ahead);
  /* Where a wall cuts the circle, the leader squeezes along it to the post. */
  EACH_AXIS(i) step[i] = ahead[i] - centre[i];
  normalise(DIMENSION, step);
  const Bits goes_round = (Bits)(cosine < law->cut) & (Bits)(lanes_dot(DIMENSION, step, onwards) > BARRED * sine);
  EACH_AXIS(i) post[i] = where(goes_round, ahead[i], post[i]);
}

/* The lanes in which a whole crew is nearer to `target` than the leader at `place` is. */
static Bits is_spare(const Setting *s, const Options *law, const V *y, const V *place, const V *target) {
  const V own = squared_distance(DIMENSION, place, POSITION(target));
  V nearer = all(0);
  (void)s;
  for (const V *other = y; other < y + LEADER_STATES; other += OWN_STATES)
    nearer += truth((Bits)(squared_distance(DIMENSION, other, POSITION(target)) < own));
  return (Bits)(nearer >= law->crew);
}

/* Where the herd is in, change `post` to a place of rest: out of its reach, or for a leader that attracts, amid it.
   A leader at work goes on until the herd is settled, while one at rest waits until some of it is outside. */
static void rest(const Setting *s, const Options *law, const Herd *herd, const V *place, const V *target, V *post) {
  const REAL spared = 1 - s->shares[1] + SHARE_ROUNDING;
  if (!any((Bits)(herd->outside <= spared))) return;
  V nearest = all(INFINITY), away[DIMENSION];
  EACH_AXIS(i) away[i] = all(0);
  for (const V *point = herd->surveyed; point < herd->surveyed + s->point_count * SURVEYED; point += SURVEYED) {
    const V squared = squared_distance(DIMENSION, POSITION(point), place);
    EACH_AXIS(i) away[i] = where((Bits)(squared < nearest), place[i] - POSITION(point)[i], away[i]);
    nearest = lesser(nearest, squared);
  }
  const V lacking = greater(law->retreat - normalise(DIMENSION, away), all(0));
  const Bits attracts = (Bits)(law->standoff < 0), at_rest = attracts | (Bits)(lacking < WITHDRAWN * law->retreat);
  const Bits rests = (Bits)(where(at_rest, herd->outside, herd->unsettled) <= spared);
  /* It does not stir for the last bit, which the jitter of an estimate would keep asking for. */
  const V withdrawal = lacking * truth((Bits)(lacking > WITHDRAWN / 2 * law->retreat));
  EACH_AXIS(i) post[i] = where(rests, where(attracts, CORNER(target)[i], place[i] + withdrawal * away[i]), post[i]);
}

/* The `waypoint` of the leader at `place`. */
NOINLINE void find_post(const Setting *s, const Options *law, const Herd *herd, const V *y, const V *place,
                        V *waypoint) {
  V state[STATES], target[SURVEYED], members[s->point_count], post[DIMENSION];
  V centre[DIMENSION], heading[DIMENSION], side[DIMENSION], back[DIMENSION], hindmost[DIMENSION], push[DIMENSION];
  choose(s, law, herd, place, state, target);
  find_group(s, law, herd, target, members, centre);
  find_heading(s, law, state, centre, heading);
  find_side(s, law, y, place, centre, heading, side);
  EACH_AXIS(i) back[i] = law->flank * side[i] - heading[i];
  normalise(DIMENSION, back);
  find_edge(s, law, herd, members, centre, back, hindmost);
  find_heading(s, law, state, hindmost, push);
  EACH_AXIS(i) push[i] = heading[i] + law->own_way * push[i] + law->collect * (centre[i] - hindmost[i]) / law->range;
  normalise(DIMENSION, push);
  EACH_AXIS(i) state[i] = POSITION(target)[i];
  EACH_AXIS(i) post[i] = hindmost[i] - law->standoff * push[i];
  if (DIMENSION > 1) go_round(s, law, state, place, centre, side, post);
  keep_free(s, law, state, post);
  route(s->leaders_map, place, post);
  const Bits spare = is_spare(s, law, y, place, target);
  EACH_AXIS(i) waypoint[i] = where(spare, place[i], post[i]);
  rest(s, law, herd, place, target, waypoint);
}

/* Give each leader its waypoint. Return in `standing` how much of the task is undone, and the mean way left. */
static void find_posts(const Setting *s, const Options *law, const V *x, const V *y, V *waypoints, V *standing) {
  const int count = s->point_count;
  V surveys[count * SURVEYED], pending[count], nearest[count], urgency[count];
  Herd herd = {.states = x, .surveyed = surveys, .pending = pending, .nearest = nearest, .urgency = urgency};
  read_herd(s, law, y, &herd);
  for (int j = 0; j < LEADERS; j++) find_post(s, law, &herd, y, y + j * OWN_STATES, waypoints + j * DIMENSION);
  standing[0] = (truth((Bits)(herd.outside > 1 - s->shares[0] + SHARE_ROUNDING)) + lanes_sqrt(herd.outside)) / 2;
  standing[1] = herd.way_left;
}
