/* The integrator that predicts for the optimisers, with its sensitivities.

   A step of length h linearises the model once, at the point that the last step's matrices predict for its middle.
   It solves that linear model by two half steps of the L-stable two-stage SDIRK method, which need one matrix inverse.
   The defect, which is what the linearisation leaves out, grows as the square of the distance from the middle.
   Simpson's rule on the defects at the two ends corrects the step, and the size of that correction decides whether to
   halve it.

   A Jacobian from the middle makes the sensitivities accurate to second order, where one from the start would give
   first order at the same cost. The half step gives the state in the middle for nothing.

   States are rows, and every matrix is the transpose of the usual one: row j is the effect of entry j. */
#include "native/matrices.c"
#include "native/routine.c"

/* The diagonal coefficient 1 - sqrt(1/2), which makes the method L-stable and of second order. */
#define GAMMA 0.2928932188134524
/* A model that needs a thousand steps under one held input has diverged. */
#define HALVINGS 10
/* A step that would cross a wall is halved until it feels the wall's layer, up to this often, and then cut short. */
#define WALL_HALVINGS 3
/* Doubling a step multiplies its error estimate by eight, so below this the longer step should pass. */
#define DOUBLE_BELOW 0.1

/* N states move, of the STATE in all, and there are M inputs. CALL_MODEL runs `rate`, `linearize` or `confine`. */
#ifdef FIXED_SIZES
#define CALL_MODEL(function) function(arguments, results, r->indices, r->work, 0)
#else
#define N ((int)r->moving)
#define M ((int)r->input_size)
#define STATE ((int)r->state_size)
#define POINTERS 2
#define CALL_MODEL(function) call_routine(r->function, arguments, results)
#endif
#define P PADDED(N)
#define ROW(matrix, j) ((matrix) + (j) * P)

struct Rollout;
typedef int (*Integrator)(const struct Rollout *r, Int steps, Int checks, double dt, Int feedback);

/* rollout.py describes the results. Under feedback, step k adds its `gains` times (the correction of the last input,
   if there is a `lag`, and the state's departure from its target) to its input, within the limits. */
typedef struct Rollout {
  Int steps, checks, moving, input_size, state_size, affine_input, walls, lag, work_size, index_count;
  Integrator compiled; /* This file with fixed sizes, if that was built. */
  const Routine *rate, *linearize, *confine;
  double *states; /* (steps * checks + 1, state_size) */
  double *inputs; /* (steps, input_size) */
  double *transitions; /* (steps * checks, moving + input_size, PADDED(moving)) */
  double *allowed; /* (moving) The error that a step may make in each state. */
  const double *gains, *targets, *bounds, *changes, *previous;
  double *jacobian, *once, *twice, *half, *whole, *product; /* (moving + input_size, PADDED(moving)) */
  double *integrals; /* (2 * moving, PADDED(moving)) */
  double *start_rate, *end_rate, *center_rate, *to_center, *linear; /* (PADDED(moving)) */
  double *to_middle, *to_end, *defect, *early, *late; /* (PADDED(moving)) */
  double *packed; /* (moving + input_size, moving) */
  double *point, *confined; /* (state_size) */
  double *work; /* (work_size) */
  Int *indices; /* (index_count) */
} Rollout;

/* out = a b, or with `add` out += a b, for `a` of that many `rows`. */
NOINLINE void times(const Rollout *r, double *out, const double *a, const double *b, int rows, int add) {
  (void)r;
  multiply(out, P, (Factors){a, P, 1}, b, P, rows, N, N, add);
}

/* Gauss-Jordan elimination of `once` in place. Rows are exchanged only for a pivot twice as large, which is rare. */
static void invert(const Rollout *r) {
  double (*a)[P] = (double (*)[P])r->once;
  Vector pivot[VECTORS(P)];
  int pivots[N];
  EACH(k, N) {
    int best = k;
    double largest = 2 * fabs(a[k][k]);
    for (int j = k + 1; j < N; j++)
      if (fabs(a[j][k]) > largest) largest = fabs(a[best = j][k]);
    if ((pivots[k] = best) != k)
      EACH(i, P) swap(&a[k][i], &a[best][i]);
    const double inverse = 1 / a[k][k];
    /* With this entry in the pivot's row, the same sum leaves in column k what the inverse has there. */
    const Vector place = (double)k - LANE_NUMBERS;
    EACH_VECTOR(v, N)
      pivot[v] = (((Vector *)a[k])[v] - __builtin_convertvector(place == (double)(v * WIDTH), Vector)) * inverse;
    EACH(j, N) {
      const double factor = a[j][k];
      if (factor != 0)
        EACH_VECTOR(v, N) ((Vector *)a[j])[v] -= factor * pivot[v];
    }
    EACH_VECTOR(v, N) ((Vector *)a[k])[v] = pivot[v];
    a[k][k] = inverse;
  }
  for (int k = N - 1; k >= 0; k--)
    if (pivots[k] != k)
      EACH(j, N) swap(&a[j][k], &a[j][pivots[k]]);
}

static void rate_at(const Rollout *r, const double *state, const double *u, double *result) {
  const double *arguments[POINTERS] = {state, u};
  double *results[POINTERS] = {result};
  CALL_MODEL(rate);
}

static const double *shifted(const Rollout *r, const double *state, const double *change) {
  double *restrict point = r->point;
  copy(point, state, STATE);
  EACH(i, N) point[i] += change[i];
  return point;
}

/* Linearise at `state`, and form the matrices of a half step from W = (I - GAMMA h/2 J)^-1 and its square.
   Under dx/dt = J x + b, a half step takes x to `half` x + `integral` b. */
static void discretize(const Rollout *r, const double *state, const double *u, double h, double *integral) {
  const double *arguments[POINTERS] = {state, u};
  double *results[POINTERS] = {r->center_rate, r->packed};
  CALL_MODEL(linearize);
  EACH(j, N + M) memcpy(ROW(r->jacobian, j), r->packed + j * N, (size_t)N * sizeof(double));
  scale_row(r->once, -GAMMA * h / 2, r->jacobian, N * P);
  EACH(j, N) ROW(r->once, j)[j] += 1;
  invert(r);
  times(r, r->twice, r->once, r->once, N, 0);
  combine_rows(r->half, (1 - GAMMA) / GAMMA, r->twice, (2 * GAMMA - 1) / GAMMA, r->once, N * P);
  combine_rows(integral, h / 2 * GAMMA, r->once, h / 2 * (1 - GAMMA), r->twice, N * P);
}

/* Fill to_middle and to_end, given to_center. Return the error estimate, relative to what is allowed. */
static double attempt(const Rollout *r, const double *state, const double *u, double h, double *integral) {
  discretize(r, shifted(r, state, r->to_center), u, h, integral);
  times(r, r->linear, r->to_center, r->jacobian, 1, 0);
  combine_rows(r->linear, 1, r->center_rate, -1, r->linear, P);
  /* Each correction decays in the stiff modes for about the time that is left in its half step. */
  combine_rows(r->defect, h / 6, r->start_rate, -h / 6, r->linear, P);
  times(r, r->early, r->defect, r->twice, 1, 0);
  times(r, r->to_end, r->linear, integral, 1, 0);
  combine_rows(r->to_middle, 1, r->to_end, 1, r->early, P);
  times(r, r->to_end, r->to_middle, r->half, 1, 1);

  rate_at(r, shifted(r, state, r->to_end), u, r->end_rate);
  times(r, r->linear, r->to_end, r->jacobian, 1, 1);
  combine_rows(r->defect, h / 6, r->end_rate, -h / 6, r->linear, P);
  times(r, r->late, r->defect, r->once, 1, 0);
  add_multiple(r->to_end, 1, r->late, P);
  double worst = 0;
  EACH(i, N) {
    const double error = (fabs(r->early[i]) + fabs(r->late[i])) / r->allowed[i];
    if (!(error <= 1)) return INFINITY;
    worst = error > worst ? error : worst;
  }
  return worst;
}

/* Keep the step from crossing a wall, and return how far that moved its end, relative to what is allowed. */
static double keep_from_walls(const Rollout *r, const double *state) {
  const double *arguments[POINTERS] = {state, shifted(r, state, r->to_end)};
  double *results[POINTERS] = {r->confined}, worst = 0;
  CALL_MODEL(confine);
  EACH(i, N) {
    const double shift = r->confined[i] - r->point[i];
    worst = fmax(worst, fabs(shift) / r->allowed[i]);
    r->to_end[i] += shift;
  }
  return worst;
}

/* out = the derivative over `first` and then `second`, both under the same input. */
static void chain(const Rollout *r, double *out, const double *first, const double *second) {
  times(r, out, first, second, N + M, 0);
  add_multiple(ROW(out, N), 1, ROW(second, N), M * P);
}

/* Correct the input of step k by the feedback, and clip it. `surprise` holds the last input's correction first. */
static void feed_back(const Rollout *r, int k, const double *state, double *surprise) {
  double *inputs = r->inputs + k * M, planned[M];
  const double *before = k ? inputs - M : r->previous, *changes = r->changes + k * M;
  EACH(i, N) surprise[M + i] = state[i] - r->targets[k * N + i];
  EACH(j, M) {
    double u = planned[j] = inputs[j];
    u += dot(AT(r->gains, k * M + j, r->lag + N), surprise + M - r->lag, r->lag + N);
    u = clip(u, before[j] - changes[j], before[j] + changes[j]);
    inputs[j] = clip(u, r->bounds[j], r->bounds[M + j]);
  }
  EACH(j, M) surprise[j] = inputs[j] - planned[j];
}

/* Return the number of steps that were completed. */
API int rollout(const Rollout *r, Int steps, Int checks, double dt, Int feedback) {
#ifndef FIXED_SIZES
  if (r->compiled) return r->compiled(r, steps, checks, dt, feedback);
#endif
  const int ticks = 1 << HALVINGS, entries = (N + M) * P;
  double surprise[M + N], last_h = dt;
  double *integral = r->integrals, *next_integral = ROW(r->integrals, N);
  int level = 0;
  clear(surprise, M + N);
  EACH(k, steps) {
    const Int end = (k + 1) * checks;
    const double *u = r->inputs + k * M;
    double *state = r->states + end * STATE, *total = r->transitions + (end - 1) * entries;
    copy(state, state - checks * STATE, STATE);
    if (feedback) feed_back(r, k, state, surprise);
    if (k == 0) {
      discretize(r, state, u, dt, integral);
      copy(r->start_rate, r->center_rate, P);
    } else if (r->affine_input) {
      EACH(j, M) add_multiple(r->start_rate, u[j] - u[j - M], ROW(r->jacobian, N + j), P);
    } else {
      rate_at(r, state, u, r->start_rate);
    }
    for (int tick = 0; tick < ticks;) {
      const double h = dt / (1 << level);
      times(r, r->to_center, r->start_rate, integral, 1, 0);
      scale_row(r->to_center, h / last_h, r->to_center, P);
      const double error = attempt(r, state, u, h, next_integral);
      const double shift = error > 1 || !r->walls ? 0 : keep_from_walls(r, state);
      if (error > 1 || (shift > 1 && level < WALL_HALVINGS)) {
        if (++level > HALVINGS) return k;
        continue;
      }
      double *const spare = integral;
      integral = next_integral;
      next_integral = spare;
      last_h = h;
      times(r, ROW(r->half, N), ROW(r->jacobian, N), integral, M, 0);
      chain(r, tick ? r->whole : total, r->half, r->half);
      if (tick) {
        chain(r, r->product, total, r->whole);
        copy(total, r->product, entries);
      }
      tick += ticks >> level;
      if (checks == 2 && (level == 0 || tick == ticks / 2)) {
        copy(state - STATE, shifted(r, state, level ? r->to_end : r->to_middle), STATE);
        copy(total - entries, level ? total : r->half, entries);
      }
      EACH(i, N) state[i] += r->to_end[i];
      copy(r->start_rate, r->end_rate, P);
      times(r, r->start_rate, r->late, r->jacobian, 1, 1);
      if (shift > 1) rate_at(r, state, u, r->start_rate);
      if (level > 0 && error < DOUBLE_BELOW && tick % (ticks >> (level - 1)) == 0) level--;
    }
  }
  return (int)steps;
}

#undef N
#undef M
#undef P
