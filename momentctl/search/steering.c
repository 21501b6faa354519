/* One decision of a steering law: from the points and the leaders to the waypoints, and from those to the inputs. */
#include "search/posts.c"

/* The entries of `Options` that every manoeuvre has, and those of one under `posts`. */
#define OPTIONS(s) ((s)->posts ? (int)(sizeof(Options) / sizeof(V)) : 4)

static void find_centroid(const Setting *s, const V *x, V *centroid) {
  EACH_AXIS(i) centroid[i] = all(0);
  for (int a = 0; a < s->point_count; a++)
    EACH_AXIS(i) centroid[i] += s->weights[a] * x[a * STATES + i];
}

/* Write the inputs `u`. The `knot` is changed to the waypoints that they head for. `standing` is as in `find_posts`. */
NOINLINE void steer(const Setting *s, const Options *options, const V *x, const V *y, const V *previous, V elapsed,
                    const V *context, V *knot, V *u, V *standing) {
  V centroid[DIMENSION];
  find_centroid(s, x, centroid);
  if (HERDS && s->posts) find_posts(s, options, x, y, knot, standing);
  else
    for (int i = 0; i < LEADERS * DIMENSION; i++) knot[i] += options->follow * centroid[i % DIMENSION];
  for (int i = 0; i < INPUTS - LEADER_INPUTS; i++)
    u[LEADER_INPUTS + i] = clipped(knot[LEADERS * DIMENSION + i], s->common_bounds[2 * i], s->common_bounds[2 * i + 1]);
  for (int j = 0; j < LEADERS; j++)
    CALL(pursue, u + j * OWN_INPUTS, knot + j * DIMENSION, &options->follow, centroid, y + j * OWN_STATES, y,
         previous + j * OWN_INPUTS, &elapsed, u + LEADER_INPUTS, context);
}

/* Steer once from the start of `s`, by one `knot` and the `options`. The knot is changed as in `steer`. */
API void decide(const Setting *s, REAL *knot, const REAL *options, REAL *inputs) {
  V x[s->point_count * STATES], y[LEADER_STATES + 1], previous[INPUTS], context[CONTEXT + 1];
  V wanted[CHANNELS], u[INPUTS], standing[2], law[sizeof(Options) / sizeof(V)];
  broadcast(s->points, s->point_count * STATES, x);
  broadcast(s->leaders, LEADER_STATES, y);
  broadcast(s->previous, INPUTS, previous);
  broadcast(s->context, CONTEXT, context);
  broadcast(knot, CHANNELS, wanted);
  broadcast(options, OPTIONS(s), law);
  steer(s, (const Options *)law, x, y, previous, all(s->spans[1]), context, wanted, u, standing);
  for (int i = 0; i < CHANNELS; i++) knot[i] = wanted[i][0];
  for (int i = 0; i < INPUTS; i++) inputs[i] = u[i][0];
}
