/* Check what a user has measured, and take the harm out of readings that cannot be true. */
#include "dynamics/walls/terrain.c"

/* An agent read more than this many half widths outside the domain is a fault of the sensor, not a stray. */
#define FARTHEST_STRAY 1.0
/* A leader is not believed if it is read outside the domain and this many half widths from where it should be. */
#define LONGEST_JUMP 0.5
/* A state within this many half widths outside the box is inside, as in box.py. */
#define EDGE_ROUNDING 1e-9

/* Why a step is refused. */
enum {
  NO_FAULT,
  BAD_TIME,
  BAD_COUNT,
  AGENTS_NOT_FINITE,
  LEADERS_NOT_FINITE,
  AGENTS_MISPLACED,
  LEADERS_MISPLACED,
  NOTHING_TO_START_FROM,
  TOO_MANY_DOUBTS,
  OUTPUT_NOT_FINITE,
  TOO_FEW_NODES,
  LAWS_DIVERGED,
  BAD_REFERENCE,
  HOOK_FAILED
};

/* Which reading was not believed. */
enum { NO_DOUBT, WILD_LEADER, WILD_AGENTS, WILD_MOMENTS };

/* In `leaders` that are `partial`, NaN stands for a state that was not read, and a null pointer for all. */
typedef struct {
  Int count, partial;
  Int moments; /* Whether Python holds moments in place of agents. */
  const double *agents, *weights, *leaders;
} Measurement;

typedef struct {
  Int width, leader_count, leader_states;
  Int gaps; /* Whether an agent with a NaN counts as not seen. */
  Int outside, wild; /* How many agents were outside the box, and how many of those are not plausible. */
  Int doubt, wild_leader, whole_leaders;
  double dt;
  const Terrain *terrain;
  const Law *leader_rate;
  const double *slack; /* How far noise can carry a reading of an agent out of the box or into a wall. */
  const double *nothing; /* As many zeros as an argument of `leader_rate` has. */
  Points *strays; /* The agents as read, but no farther outside the box than others confirm. */
  Points *inside; /* The agents, moved onto the edge of the box or of a wall if they were beyond it. */
  double *leaders, *leaders_read; /* (leader_count, leader_states) To control from, and as they were read. */
  double *rates; /* (2, leader_count, leader_states) */
  double *confirmed; /* (2, width) The bounds of the strays. */
} Sensor;

/* How far `axes` entries of a state lie outside the box, in half widths. */
static double excess(const StateBox *box, const double *state, Int axes) {
  double worst = 0;
  EACH(k, axes)
    if (!box->periodic[k])
      worst = larger(worst, fabs(state[k] - box->center[k]) / box->half_widths[k] - 1 - EDGE_ROUNDING);
  return worst;
}

SHARED void into_box(const StateBox *box, double *state) {
  wrap(box, state);
  EACH(k, box->width) state[k] = clip(state[k], box->lower[k], box->upper[k]);
}

static int is_seen(const Points *points, double *state) {
  EACH(k, points->width)
    if (isnan(state[k])) return 0;
  return 1;
}

static int as_inside(const Points *points, double *state) {
  const Terrain *terrain = ((const Sensor *)points->rule)->terrain;
  if (!is_seen(points, state)) return 0;
  into_box(terrain->box, state);
  expel(terrain->walls, state);
  return 1;
}

/* A crowd that has really strayed keeps its centroid, while one wild reading counts as an agent on the edge. */
static int as_stray(const Points *points, double *state) {
  const Sensor *s = points->rule;
  const StateBox *box = s->terrain->box;
  if (!is_seen(points, state)) return 0;
  wrap(box, state);
  EACH(k, s->width) {
    const double edge = clip(state[k], box->lower[k], box->upper[k]);
    const int plausible = fabs(state[k] - edge) <= FARTHEST_STRAY * box->half_widths[k];
    state[k] = plausible ? clip(state[k], s->confirmed[k], s->confirmed[s->width + k]) : edge;
  }
  return 1;
}

/* Count the agents outside, and let strays be as far out as the second farthest that is plausible. */
static int find_strays(Sensor *s, const Points *read) {
  const StateBox *box = s->terrain->box;
  const Int n = s->width;
  double farthest[2 * MOST_STATES];
  EACH(k, n) s->confirmed[k] = farthest[k] = box->lower[k], s->confirmed[n + k] = farthest[n + k] = box->upper[k];
  EACH_POINT(at, read) {
    if (!all_finite(at.state, n)) return AGENTS_NOT_FINITE;
    s->outside += excess(box, at.state, n) > 0;
    s->wild += excess(box, at.state, n) > FARTHEST_STRAY;
    EACH(k, n) {
      const double value = at.state[k];
      if (box->periodic[k] || fabs(value - box->center[k]) > (1 + FARTHEST_STRAY) * box->half_widths[k]) continue;
      s->confirmed[k] = smaller(s->confirmed[k], larger(value, farthest[k]));
      s->confirmed[n + k] = larger(s->confirmed[n + k], smaller(value, farthest[n + k]));
      farthest[k] = smaller(farthest[k], value);
      farthest[n + k] = larger(farthest[n + k], value);
    }
  }
  return NO_FAULT;
}

/* Whether every entry of the agents is in the box, and so finite. */
static int all_in_box(const StateBox *box, const Measurement *measured) {
  const Int n = box->width;
  Int inside = 0;
  EACH(k, n) {
    const double lower = box->lower[k], upper = box->periodic[k] ? nextafter(box->upper[k], lower) : box->upper[k];
    for (Int i = k; i < measured->count * n; i += n)
      inside += (measured->agents[i] >= lower) & (measured->agents[i] <= upper);
  }
  return inside == measured->count * n;
}

/* Whether an agent is where no run may start, by more than the slack. */
static int any_misplaced(const Sensor *s, const Points *read) {
  const Terrain *terrain = s->terrain;
  double state[MOST_STATES], inside[MOST_STATES];
  EACH_POINT(at, read) {
    copy(state, at.state, s->width);
    wrap(terrain->box, state);
    copy(inside, state, s->width);
    as_inside(s->inside, inside);
    EACH(k, s->width)
      if (fabs(state[k] - inside[k]) <= s->slack[k]) state[k] = inside[k];
    if (excess(terrain->box, state, s->width) > 0 || (terrain->walls && is_buried(terrain->walls, state))) return 1;
  }
  return 0;
}

static int read_agents(Sensor *s, const Measurement *measured, int strict) {
  Points read = {measured->agents, measured->weights, measured->count, s->width, 0, s, 0, 0};
  const int plain = all_in_box(s->terrain->box, measured);
  if (!plain && s->gaps) read.admit = is_seen;
  *s->strays = *s->inside = read = counted(read);
  s->outside = s->wild = 0;
  if (!plain) {
    if (find_strays(s, &read)) return AGENTS_NOT_FINITE;
    s->strays->admit = as_stray;
    s->inside->admit = as_inside;
  } else if (s->terrain->walls) {
    EACH_POINT(at, &read)
      if (is_buried(s->terrain->walls, at.state)) s->inside->admit = as_inside;
  }
  if (strict && s->inside->admit && any_misplaced(s, &read)) return AGENTS_MISPLACED;
  if (2 * s->wild > read.count) s->doubt = WILD_AGENTS, s->strays->count = s->inside->count = 0;
  return NO_FAULT;
}

/* Whether leader j has leapt out of the domain, or would cross it within one sample. Only the speed that its other
   states imply counts: a heading, say, may rightly jump by a whole turn. */
static int is_wild(const Sensor *s, const double *predicted, int j) {
  const StateBox *box = s->terrain->box;
  const Int first = j * s->leader_states, size = s->leader_count * s->leader_states;
  const int outside = excess(box, s->leaders + first, box->dimension) > 0;
  EACH(k, box->dimension) {
    if (outside && fabs(s->leaders[first + k] - predicted[first + k]) > LONGEST_JUMP * box->half_widths[k]) return 1;
    if (!(s->dt * fabs(s->rates[first + k] - s->rates[size + first + k]) <= box->half_widths[k])) return 1;
  }
  return 0;
}

/* Read the leaders, given their `predicted` states, or null at the start of a run. */
static int read_leaders(Sensor *s, const Measurement *measured, const double *predicted, const double *context,
                        int strict) {
  const Terrain *terrain = s->terrain;
  const Int size = s->leader_count * s->leader_states, d = terrain->box->dimension;
  s->doubt = NO_DOUBT;
  s->whole_leaders = predicted != 0;
  EACH(i, size) {
    double value = measured->leaders ? measured->leaders[i] : NAN;
    const int may_lack = (measured->partial || s->gaps) && (predicted || i % s->leader_states >= d);
    if (isinf(value) || (isnan(value) && !may_lack)) return LEADERS_NOT_FINITE;
    if (isnan(value)) value = predicted ? predicted[i] : 0, s->whole_leaders = 0;
    s->leaders[i] = s->leaders_read[i] = value;
  }
  EACH(j, strict * s->leader_count) {
    const double *place = AT(s->leaders, j, s->leader_states);
    if (excess(terrain->box, place, d) > 0 || (terrain->walls && is_buried(terrain->walls, place)))
      return LEADERS_MISPLACED;
  }
  if (!predicted) return NO_FAULT;
  APPLY(s->leader_rate, s->rates, s->leaders, s->nothing, s->nothing, context);
  APPLY(s->leader_rate, s->rates + size, predicted, s->nothing, s->nothing, context);
  for (int j = (int)s->leader_count - 1; j >= 0; j--) {
    if (!is_wild(s, predicted, j)) continue;
    copy(AT(s->leaders, j, s->leader_states), AT(predicted, j, s->leader_states), s->leader_states);
    s->doubt = WILD_LEADER;
    s->wild_leader = j;
    s->whole_leaders = 0;
  }
  return NO_FAULT;
}

/* With `strict`, agents and leaders must be where a run may start. Return the fault, if there is one. */
API int read_plant(Sensor *s, const Measurement *measured, const double *predicted, const double *context, Int strict) {
  const int fault = read_leaders(s, measured, predicted, context, (int)strict);
  return fault ? fault : read_agents(s, measured, (int)strict);
}
