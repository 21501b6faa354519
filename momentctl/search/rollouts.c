/* Roll out a batch of manoeuvres, one in each lane. The laws are the graphs of equations.py. */
#include "search/steering.c"

/* The fields of `Scores` in scores.py, up to the centroid halfway. */
enum { COST, VIOLATION, CONTACT, UNDONE, WAY_LEFT, MIDWAY };
#define SCORES (MIDWAY + DIMENSION)
/* Under a law of posts, effort costs this many times as much once the herd is in. */
#define UNREST 8

/* The rates of the points x and of the leaders y. */
NOINLINE void rates(const Setting *s, const V *restrict weights, const V *restrict x, const V *restrict y,
                    const V *restrict u, const V *restrict context, V *restrict dx, V *restrict dy) {
  const int count = s->point_count;
  const V *common = u + LEADER_INPUTS;
  V crowds[count * CROWD + 1], sensed[SENSED + 1], term[CROWD + SENSED + 1];
  for (int i = 0; i < count * CROWD; i++) crowds[i] = all(0);
  for (int i = 0; i < SENSED; i++) sensed[i] = all(0);
  for (int a = 0; a < count; a++) {
    V crowd[CROWD + 1], seen[LEADER_STATES + 1];
    for (int i = 0; i < CROWD; i++) crowd[i] = crowds[a * CROWD + i];
    /* If g(x, y) = -g(y, x), one evaluation serves both points of a pair. */
    for (int b = RECIPROCAL ? a + 1 : 0; CROWD && b < count; b++) {
      CALL(pair_term, term, x + a * STATES, x + b * STATES, common, context);
      for (int i = 0; i < CROWD; i++) crowd[i] += weights[b] * term[i];
      if (RECIPROCAL)
        for (int i = 0; i < CROWD; i++) crowds[b * CROWD + i] -= weights[a] * term[i];
    }
    /* A bold point acts as if the leaders were farther off. */
    for (int j = 0; j < LEADER_STATES; j += OWN_STATES) {
      for (int i = 0; i < OWN_STATES; i++) seen[j + i] = y[j + i];
      if (HERDS && s->boldness)
        EACH_AXIS(i) seen[j + i] += s->boldness[a] * (y[j + i] - x[a * STATES + i]);
    }
    CALL(rate, dx + a * STATES, x + a * STATES, crowd, seen, common, context);
    if (SENSED) CALL(sensing, term, x + a * STATES, y, common, context);
    for (int i = 0; i < SENSED; i++) sensed[i] += weights[a] * term[i];
  }
  CALL(leader_rate, dy, y, u, sensed, context);
}

/* One step of Heun's method. `draws` are the points' Brownian increments. Returns how far the walls have pushed. */
NOINLINE V advance(const Setting *s, V h, const REAL *draws, const V *weights, const V *u, const Options *options,
                   V *context, V *x, V *y) {
  const int size = s->point_count * STATES;
  V dx[size], ahead[size], dx_ahead[size], shaken[size];
  V dy[LEADER_STATES + 1], y_ahead[LEADER_STATES + 1], dy_ahead[LEADER_STATES + 1];
  V contact = all(0);
  rates(s, weights, x, y, u, context, dx, dy);
  for (int a = 0; draws && a < s->point_count; a++) {
    V increments[SOURCES + 1];
    broadcast(draws + a * SOURCES, SOURCES, increments);
    CALL(kick, shaken + a * STATES, x + a * STATES, increments, u + LEADER_INPUTS, context);
  }
  for (int i = 0; i < size; i++) ahead[i] = x[i] + h * dx[i] + (draws ? shaken[i] : all(0));
  for (int i = 0; i < LEADER_STATES; i++) y_ahead[i] = y[i] + h * dy[i];
  if (TIMED) context[CONTEXT - TIMED] += h;
  rates(s, weights, ahead, y_ahead, u, context, dx_ahead, dy_ahead);
  for (int i = 0; i < size; i++) ahead[i] = x[i] + h / 2 * (dx[i] + dx_ahead[i]) + (draws ? shaken[i] : all(0));
  for (int i = 0; i < LEADER_STATES; i++) y[i] += h / 2 * (dy[i] + dy_ahead[i]);
  for (int a = 0; a < size; a += STATES) {
    V kept[STATES];
    if (BOUNDED) confined(s, x + a, ahead + a, options, kept);
    else memcpy(kept, ahead + a, sizeof kept);
    for (int i = 0; i < STATES; i++) x[a + i] = kept[i];
    for (int i = 0; WALLED && i < DIMENSION; i++)
      contact += weights[a / STATES] * greater(kept[i] - ahead[a + i], ahead[a + i] - kept[i]);
  }
  return contact;
}

/* The observed vector w at a node. Its outputs mean nothing unless the setting `observes`. */
NOINLINE void observe(const Setting *s, int node, const V *weights, const V *x, const V *y, V *restrict w) {
  V means[FEATURE_COUNT + 1], values[FEATURE_COUNT + 1];
  for (int i = 0; i < FEATURE_COUNT; i++) means[i] = all(0);
  for (int a = 0; s->observes && a < s->point_count; a++) {
    CALL(features, values, x + a * STATES);
    for (int i = 0; i < FEATURE_COUNT; i++) means[i] += weights[a] * values[i];
  }
  CALL(combine, w, means, y);
  for (int i = 0; i < OBSERVED; i++) w[i] += s->offsets[node * OBSERVED + i];
}

/* The cost of the goals at the end of a step. The entries of the weights' root come sorted by row. */
static V goal_cost(const Setting *s, int step, const V *w) {
  const REAL *roots = s->roots + step * s->terms, *references = s->references + step * s->goals;
  V cost = all(0), residual = all(0);
  for (int i = 0; i < s->goals; i++) cost += s->prices[step * s->goals + i] * w[s->tracked[i]];
  for (int i = 0; i < s->terms; i++) {
    const int column = s->root_columns[i];
    residual += roots[i] * (w[s->tracked[column]] - references[column]);
    if (i + 1 == s->terms || s->root_rows[i + 1] != s->root_rows[i]) {
      cost += residual * residual;
      residual = all(0);
    }
  }
  return cost;
}

/* The steering law writes `inputs`. */
static void roll_out(const Setting *s, const V *restrict manoeuvre, V *restrict scores, V *restrict x,
                     V *restrict inputs) {
  const Options *options = (const Options *)(manoeuvre + s->knots * CHANNELS);
  const V dt = s->spans[0] * options->pace, length = dt / (REAL)s->checks, h = length / (REAL)s->substeps;
  V weights[s->point_count], y[LEADER_STATES + 1], context[CONTEXT + 1];
  V u[INPUTS], previous[INPUTS], before[OBSERVED + 1], after[OBSERVED + 1];
  V cost = all(0), worst = all(0), broken = all(0), contact = all(0), undone = all(0), way_left = all(0);
  const REAL *draws = SOURCES && s->noisy ? s->kicks : 0;
  broadcast(s->weights, s->point_count, weights);
  broadcast(s->points, s->point_count * STATES, x);
  broadcast(s->leaders, LEADER_STATES, y);
  broadcast(s->context, CONTEXT, context);
  broadcast(s->previous, INPUTS, previous);
  observe(s, 0, weights, x, y, before);
  for (int step = 0; step < s->steps; step++) {
    const V *knot = manoeuvre + s->knot[step] * CHANNELS, elapsed = step ? dt : all(s->spans[1]);
    V wanted[CHANNELS], standing[2] = {all(0), all(0)};
    for (int i = 0; i < CHANNELS; i++) wanted[i] = knot[i] + s->blend[step] * (knot[CHANNELS + i] - knot[i]);
    steer(s, options, x, y, previous, elapsed, context, wanted, u, standing);
    undone += standing[0];
    way_left += standing[1];
    const V unrest = s->posts ? where((Bits)(standing[0] < (REAL)0.5), all(UNREST), all(1)) : all(1);
    for (int i = 0; i < INPUTS; i++) {
      cost += unrest * s->effort[i] * u[i] * u[i] + s->smoothness[i] * (u[i] - previous[i]) * (u[i] - previous[i]);
      inputs[step * INPUTS + i] = previous[i] = u[i];
    }
    for (int k = step * s->checks; k < (step + 1) * s->checks; k++) {
      V data[DATA + 1], values[ROW_COUNT + 1];
      for (int j = 0; j < s->substeps; j++) {
        contact += advance(s, h, draws, weights, u, options, context, x, y);
        if (draws) draws += s->point_count * SOURCES;
      }
      observe(s, k + 1, weights, x, y, after);
      broadcast(s->data + k * DATA, DATA, data);
      CALL(rows, values, before, u, after, &length, data);
      for (int i = 0; i < ROW_COUNT; i++) {
        const V excess = greater(s->margins[k * ROW_COUNT + i] - values[i], all(0));
        cost += s->soft[i] * excess * excess;
        broken += s->hard[i] * excess;
        worst = greater(worst, s->hard[i] * excess);
      }
      memcpy(before, after, sizeof before);
    }
    if (!s->posts) cost += goal_cost(s, step, before);
    if (step == s->steps / 2) find_centroid(s, x, scores + MIDWAY);
  }
  scores[COST] = cost;
  scores[VIOLATION] = worst + broken / (REAL)(s->steps * s->checks);
  scores[CONTACT] = contact;
  scores[UNDONE] = undone / (REAL)s->steps;
  scores[WAY_LEFT] = way_left / (REAL)s->steps;
}

API int lanes(void) { return LANES; }

/* Roll out the samples from `first` to before `last`. Each has a row in `manoeuvres`, `scores`, `ends` and `inputs`.
   `work` holds a manoeuvre and its inputs in vectors. */
API void roll_outs(const Setting *s, const REAL *manoeuvres, Int first, Int last, REAL *scores, REAL *ends,
                   REAL *inputs, V *work) {
  const int size = s->knots * CHANNELS + OPTIONS(s), length = s->steps * INPUTS, moving = s->point_count * STATES;
#if defined(__SSE__)
  /* The tails of Gaussian laws fall below the normal range, where some processors are a hundred times slower. */
  const unsigned int mode = __builtin_ia32_stmxcsr(), flush_to_zero = 0x8040;
  __builtin_ia32_ldmxcsr(mode | flush_to_zero);
#endif
  for (long begin = first; begin < last; begin += LANES) {
    const int used = last - begin < LANES ? (int)(last - begin) : LANES;
    V found[SCORES], x[moving];
    for (int lane = 0; lane < LANES; lane++) {
      const long sample = begin + lane % used;
      for (int i = 0; i < size; i++) work[i][lane] = manoeuvres[sample * size + i];
    }
    roll_out(s, work, found, x, work + size);
    for (int lane = 0; lane < used; lane++) {
      for (int i = 0; i < SCORES; i++) scores[(begin + lane) * SCORES + i] = found[i][lane];
      for (int i = 0; i < moving; i++) ends[(begin + lane) * moving + i] = x[i][lane];
      for (int i = 0; i < length; i++) inputs[(begin + lane) * length + i] = work[size + i][lane];
    }
  }
#if defined(__SSE__)
  __builtin_ia32_ldmxcsr(mode);
#endif
}
