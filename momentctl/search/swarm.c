/* The sizes, the laws and the task that steering and roll-outs read, and a few operations on vectors of DIMENSION.
   Arrays have one spare entry, as C allows none of length zero. */
#ifdef FIXED_SIZES
typedef void Law;
#define CALL(law, ...) ((void)s, law(__VA_ARGS__))
#else
#include "native/interpreter.c"
#define CALL(law, ...) INTERPRET(s->swarm->law, __VA_ARGS__)
#define STATES ((int)s->swarm->states)
#define DIMENSION ((int)s->swarm->dimension)
#define LEADERS ((int)s->swarm->leaders)
#define OWN_STATES ((int)s->swarm->own_states)
#define OWN_INPUTS ((int)s->swarm->own_inputs)
#define INPUTS ((int)s->swarm->inputs)
#define CONTEXT ((int)s->swarm->context)
#define HERDS ((int)s->swarm->herds)
#define FEATURE_COUNT ((int)s->swarm->feature_count)
#define OBSERVED ((int)s->swarm->observed)
#define ROW_COUNT ((int)s->swarm->row_count)
#define DATA ((int)s->swarm->data)
#define TIMED ((int)s->swarm->timed)
#define WALLED ((int)s->swarm->walled)
#define BOUNDED ((int)s->swarm->bounded)
#define CROWD ((int)s->swarm->crowd)
#define SENSED ((int)s->swarm->sensed)
#define SOURCES ((int)s->swarm->sources)
#define RECIPROCAL ((int)s->swarm->reciprocal)
#endif
#define LEADER_STATES (LEADERS * OWN_STATES)
#define LEADER_INPUTS (LEADERS * OWN_INPUTS)
#define CHANNELS (LEADERS * DIMENSION + INPUTS - LEADER_INPUTS)
#define EACH_AXIS(i) for (int i = 0; i < DIMENSION; i++)
/* Keeps a division finite. Its square is still a normal float. */
#define SMALL ((REAL)1e-18)

/* What is not fixed when this is compiled without FIXED_SIZES. */
typedef struct {
  Int states, dimension, leaders, own_states, own_inputs, inputs, context, herds, feature_count, observed, row_count,
      data, timed, walled, bounded, crowd, sensed, sources, reciprocal;
  const Law *pursue, *survey, *confine, *rate, *pair_term, *sensing, *leader_rate, *kick, *features, *combine, *rows;
} Swarm;

/* The fields of `Roadmap` in roadmap.py, after their lengths. */
typedef struct {
  Int edge_count, corner_count;
  const REAL *edges, *corners, *between;
} Roadmap;

/* The fields of `Setting` in setting.py, after the swarm and the roadmaps. */
typedef struct {
  const Swarm *swarm;
  const Roadmap *agents_map, *leaders_map;
  const REAL *points, *weights, *leaders, *previous, *context, *spans, *common_bounds, *shares;
  Int point_count, posts;
  const REAL *kicks, *boldness, *blend, *roots, *references, *prices, *offsets, *margins, *data, *soft, *hard, *effort,
      *smoothness;
  const int *knot, *root_rows, *root_columns, *tracked;
  Int steps, checks, substeps, knots, terms, goals, noisy, observes;
} Setting;

/* The end of a manoeuvre: the options of steering.py, and under `posts` the fields of `Posts` in posts.py. */
typedef struct {
  V follow, lookahead, pace, clearance;
  V standoff, group, flank, collect, own_way, travel, rivalry, crew, margin, berth, swing, cut, stray, retreat, range;
} Options;

static void broadcast(const REAL *values, int size, V *result) {
  for (int i = 0; i < size; i++) result[i] = all(values[i]);
}

INLINE V clipped(V value, REAL least, REAL most) { return lesser(greater(value, all(least)), all(most)); }

INLINE V lanes_dot(int size, const V *a, const V *b) {
  V sum = all(0);
  for (int i = 0; i < size; i++) sum += a[i] * b[i];
  return sum;
}

INLINE V squared_distance(int size, const V *a, const V *b) {
  V sum = all(0);
  for (int i = 0; i < size; i++) sum += (a[i] - b[i]) * (a[i] - b[i]);
  return sum;
}

/* Scale `vector` to the length 1, unless it is zero, and return the length that it had. */
INLINE V normalise(int size, V *vector) {
  const V length = lanes_sqrt(lanes_dot(size, vector, vector));
  for (int i = 0; i < size; i++) vector[i] /= length + SMALL;
  return length;
}

/* Where a point gets that heads from the whole state `start` for `end`, given the walls. */
NOINLINE void confined(const Setting *s, const V *start, const V *end, const Options *options, V *restrict result) {
  CALL(confine, result, start, end, &options->follow);
}
