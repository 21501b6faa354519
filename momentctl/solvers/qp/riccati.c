/* The program of program.py, and the Riccati recursion that minimises its objective with the sum of
   stiffness (G z)^2 / 2 - force (G z) for the constraints. Nothing here depends on a model. */
#include "native/matrices.c"

/* A pivot is at least this share of its input's curvature, so that rounding under stiff rows cannot make it
   negative. */
#define PIVOT_FLOOR 1e-14

/* program.py describes the fields down to `gains`. The last `dense_count` entries of `order` are the rows that are
   dense. The others come first, and have the `columns` from starts[i] up to starts[i + 1]. */
typedef struct {
  Int stages, states, inputs, constraints, row_count, dense_count, entries, transition_stride;
  Int frozen; /* The inputs of this many stages must stay as they are. */
  Int count; /* The pieces of work so far. */
  double objective;
  struct ActiveSet *active_set;
  struct InteriorPoint *interior_point;
  const int *order, *starts, *columns;
  double *transitions;
  double *dense; /* (stages, dense_count, PADDED(states + inputs)) */
  double *sparse; /* (stages, entries) */
  double *linear, *step; /* (stages, PADDED(states + inputs)) */
  double *values, *compliance, *reached, *multipliers; /* (stages, constraints) */
  double *damping; /* (states + inputs) */
  double *gains; /* (stages, inputs, states) */
  double *stiffness, *forces, *changes; /* (stages, row_count) For the constraints, and then the squares. */
  double *eliminated; /* (stages, inputs, PADDED(states + inputs)) */
  double *pivots, *feedforward; /* (stages, inputs) */
  double *hessian, *cost_to_go, *transposed; /* (states + inputs, PADDED(states + inputs)) */
  double *product; /* (MAX(PADDED(states + inputs), dense_count), PADDED(states + inputs)) */
  double *vector, *costate; /* (PADDED(states + inputs)) */
} Program;

#define SIZES(p) \
  const int n __attribute__((unused)) = p->states, m __attribute__((unused)) = p->inputs, size = n + m; \
  const int wide __attribute__((unused)) = PADDED(size), narrow __attribute__((unused)) = PADDED(n); \
  const int sparse_count __attribute__((unused)) = p->row_count - p->dense_count
/* The lower triangle is formed in bands of this many rows. Narrower ones would wait on their own sums. */
#define BAND 16

/* The lower triangle of out (+)= a b, and a little more. */
static void multiply_lower(double *out, int down, Factors a, const double *b, int rows, int inner, int add) {
  for (int first = 0; first < rows; first += BAND, a.data += BAND * a.down) {
    const int count = rows - first < BAND ? rows - first : BAND;
    multiply(out + first * down, down, a, b, down, count, inner, first + count, add);
  }
}

/* Add the weighted squares of the rows of stage k to the lower triangle of the Hessian. */
static void add_rows(Program *p, int k) {
  SIZES(p);
  const double *stiffness = AT(p->stiffness, k, p->row_count), *sparse = AT(p->sparse, k, p->starts[sparse_count]);
  EACH(i, sparse_count) {
    const double weight = stiffness[p->order[i]];
    if (weight == 0) continue;
    for (int e = p->starts[i]; e < p->starts[i + 1]; e++) {
      double *target = p->hessian + p->columns[e] * wide;
      for (int f = p->starts[i]; f <= e; f++) target[p->columns[f]] += weight * sparse[e] * sparse[f];
    }
  }
  int used = 0;
  EACH(i, p->dense_count) {
    const double weight = stiffness[p->order[sparse_count + i]];
    if (weight == 0) continue;
    double *scaled = p->product + used++ * wide;
    clear(scaled, wide);
    add_multiple(scaled, sqrt(weight), AT(p->dense, k, p->dense_count * wide) + i * wide, size);
  }
  if (used) multiply_lower(p->hessian, wide, (Factors){p->product, 1, wide}, p->product, size, used, 1);
}

/* Eliminate the inputs of stage k from `first` up to `last`, after the later ones. Return whether that succeeded. */
static int eliminate(const Program *p, int k, int first, int last) {
  SIZES(p);
  double *rows = p->hessian + n * wide, *eliminated = AT(p->eliminated, k, m * wide), *pivots = AT(p->pivots, k, m);
  const Factors later = {rows + last * wide + n + first, 1, wide};
  if (last < m)
    multiply(rows + first * wide, wide, later, eliminated + last * wide, wide, last - first, m - last, n + last, 1);
  for (int j = last - 1; j >= first; j--) {
    double *row = rows + j * wide, *gain = eliminated + j * wide;
    const double pivot = larger(row[n + j], pivots[j]);
    if (!(pivot > 0 && pivot < INFINITY)) return 0;
    pivots[j] = k < p->frozen ? 0 : -1 / pivot;
    scale_row(gain, pivots[j], row, n + j);
    for (int i = n + j; i % WIDTH; i++) gain[i] = 0;
    for (int i = first; i < j; i++) add_multiple(rows + i * wide, row[n + i], gain, n + i + 1);
  }
  return 1;
}

/* The Riccati recursion. The inputs are eliminated one by one from the last, as in an LDL' factorisation, so that
   input j is feedforward[j] + eliminated[j] . (the entries of z before it). Return whether it succeeded. */
static int factor(Program *p) {
  SIZES(p);
  double *hessian = p->hessian;
  for (int k = p->stages - 1; k >= 0; k--) {
    if (k == p->stages - 1) {
      clear(hessian, size * wide);
    } else {
      /* F' P F as F' (F' P)', so that both products skip the zeros of F. */
      const Factors transition = {AT(p->transitions, k, p->transition_stride), narrow, 1};
      multiply(p->product, narrow, transition, p->cost_to_go, narrow, size, n, n, 0);
      transpose(p->transposed, wide, p->product, narrow, size, n);
      multiply_lower(hessian, wide, transition, p->transposed, size, n, 0);
    }
    add_rows(p, k);
    double *eliminated = AT(p->eliminated, k, m * wide), *pivots = AT(p->pivots, k, m);
    EACH(j, size) hessian[j * (wide + 1)] += p->damping[j];
    EACH(j, m) pivots[j] = PIVOT_FLOOR * hessian[(n + j) * (wide + 1)];
    for (int last = m; last > 0; last -= TILE_ROWS)
      if (!eliminate(p, k, last > TILE_ROWS ? last - TILE_ROWS : 0, last)) return 0;
    if (k == 0) break;
    multiply_lower(hessian, wide, (Factors){hessian + n * wide, 1, wide}, eliminated, n, m, 1);
    EACH(i, n)
      EACH(j, i + 1) p->cost_to_go[i * narrow + j] = p->cost_to_go[j * narrow + i] = hessian[i * wide + j];
  }
  return 1;
}

/* Fill `step` for the `forces`, and `changes` with what it does to every row. */
static void solve(Program *p) {
  SIZES(p);
  double *slope = p->vector;
  for (int k = p->stages - 1; k >= 0; k--) {
    const double *forces = AT(p->forces, k, p->row_count), *sparse = AT(p->sparse, k, p->starts[sparse_count]);
    const double *dense = AT(p->dense, k, p->dense_count * wide);
    const double *transition = AT(p->transitions, k, p->transition_stride);
    copy(slope, AT(p->linear, k, wide), wide);
    if (k < p->stages - 1)
      EACH(i, size) slope[i] += padded_dot(transition + i * narrow, p->costate, n);
    EACH(i, p->row_count) {
      const double force = forces[p->order[i]];
      if (force == 0) continue;
      if (i >= sparse_count) add_multiple(slope, -force, dense + (i - sparse_count) * wide, size);
      else
        for (int e = p->starts[i]; e < p->starts[i + 1]; e++) slope[p->columns[e]] -= force * sparse[e];
    }
    for (int j = m - 1; j >= 0; j--) {
      AT(p->feedforward, k, m)[j] = slope[n + j] * AT(p->pivots, k, m)[j];
      add_multiple(slope, slope[n + j], AT(p->eliminated, k, m * wide) + j * wide, n + j);
    }
    copy(p->costate, slope, n);
  }
  clear(p->step, n);
  EACH(k, p->stages) {
    const double *sparse = AT(p->sparse, k, p->starts[sparse_count]), *dense = AT(p->dense, k, p->dense_count * wide);
    double *z = AT(p->step, k, wide), *changes = AT(p->changes, k, p->row_count);
    clear(z + n, wide - n);
    EACH(j, m) z[n + j] = AT(p->feedforward, k, m)[j] + padded_dot(AT(p->eliminated, k, m * wide) + j * wide, z, n + j);
    EACH(i, sparse_count) {
      double sum = 0;
      for (int e = p->starts[i]; e < p->starts[i + 1]; e++) sum += sparse[e] * z[p->columns[e]];
      changes[p->order[i]] = sum;
    }
    EACH(i, p->dense_count) changes[p->order[sparse_count + i]] = padded_dot(dense + i * wide, z, size);
    if (k < p->stages - 1)
      multiply(z + wide, 0, (Factors){z, 0, 1}, AT(p->transitions, k, p->transition_stride), narrow, 1, size, n, 0);
  }
}

static double objective(const Program *p) {
  SIZES(p);
  const double *step = p->step, *changes = p->changes;
  double sum = padded_dot(p->linear, step, p->stages * wide);
  EACH(k, p->stages)
    for (long i = p->constraints; i < p->row_count; i++) {
      const double change = AT(changes, k, p->row_count)[i];
      sum += AT(p->stiffness, k, p->row_count)[i] * change * change / 2;
    }
  EACH(k, p->stages)
    EACH(j, size) sum += p->damping[j] * square(step[k * wide + j]) / 2;
  return sum;
}

/* Run over the constraints: `c` counts them, and `r` is the place of each among all rows. */
#define EACH_CONSTRAINT(p, c, r) \
  EACH(stage, p->stages) \
    for (int c = stage * p->constraints, r = stage * p->row_count, end = c + p->constraints; c < end; c++, r++)

/* How a piece of a solver's work ends. */
enum { UNFINISHED, FINISHED, GIVEN_UP };
