/* The dual active-set method of Goldfarb and Idnani (1983), on one Riccati recursion without the constraints.

   A unit force on row j moves row i by M_ij = v_i . v_j, where v is what the backward pass leaves of a row at the
   inputs. So the multipliers solve a small problem of their own: slack = value + (M + compliance) multiplier >= 0, with
   one of the two zero in each row. Only a pool of rows takes part. Each round adds a batch of those that the last step
   violates. */
#include "solvers/qp/riccati.c"

/* A row is violated below this value. Rounding alone then changes nothing. */
#define VIOLATED_BELOW -1e-7
/* The step is trusted if it meets the active rows to this, a tenth of the tolerance of a hard row. */
#define ACTIVE_WITHIN 5e-5
/* A row with a value below the first of these was probably active at the last solution. It goes before one that is
   violated up to the second times as much. So does one that is worse than at the stages beside it, which it may
   mend. */
#define NEARLY_ACTIVE 1e-2
#define PRECEDENCE 100.0
/* A row that depends on the active ones keeps this share of its diagonal, which is what rounding leaves uncertain. */
#define DEPENDENT 1e-14
/* The most changes of the active set in a round, for each row of the batch. More mean that it cycles. */
#define CHANGES_PER_ROW 8

/* The pool has `used` of its `capacity` slots, and `count` of those are active. Both sizes are whole vectors. */
typedef struct ActiveSet {
  Int capacity, batch, size, all_inputs, total, used, count;
  Int *rows; /* (capacity) The constraint in each slot. */
  Int *active; /* (capacity) The active slots, in the order of the factor. */
  double *slacks, *duals; /* (capacity) A slot is active if its dual is above zero. */
  double *effects; /* (all_inputs, capacity) The v of each slot, as a column. */
  double *coupling; /* (capacity, capacity) M + compliance. */
  /* The Cholesky factor of its active part, but with the inverses on the diagonal. */
  double *factor; /* (capacity, capacity) */
  double *column, *direction; /* (capacity) */
  double *slopes, *costates; /* (size, batch) */
  double *new_effects; /* (all_inputs, batch) */
  double *new_coupling; /* (batch, capacity) */
  double *urgency; /* (batch + 1) */
  Int *chosen; /* (batch + 1) */
} ActiveSet;

INLINE Int row_of(const Program *p, Int constraint) {
  return constraint / p->constraints * p->row_count + constraint % p->constraints;
}

/* Choose at most `most` violated constraints, the last first. Return how many. */
static int choose_violated(const Program *p, int most) {
  const ActiveSet *s = p->active_set;
  const double *reached = p->reached;
  int count = 0;
  EACH(c, s->total) {
    if (!(reached[c] < VIOLATED_BELOW) || p->multipliers[c] > 0) continue;
    const int is_worst = (c < p->constraints || reached[c] <= reached[c - p->constraints]) &&
                         (c + p->constraints >= s->total || reached[c] <= reached[c + p->constraints]);
    const double urgency = -reached[c] * (is_worst ? PRECEDENCE : 1) * (p->values[c] < NEARLY_ACTIVE ? PRECEDENCE : 1);
    int k = count;
    for (; k > 0 && s->urgency[k - 1] < urgency; k--)
      s->urgency[k] = s->urgency[k - 1], s->chosen[k] = s->chosen[k - 1];
    s->urgency[k] = urgency;
    s->chosen[k] = c;
    count += count < most;
  }
  for (int i = 1; i < count; i++) {
    const Int c = s->chosen[i];
    int k = i;
    for (; k > 0 && s->chosen[k - 1] < c; k--) s->chosen[k] = s->chosen[k - 1];
    s->chosen[k] = c;
  }
  return count;
}

/* Add the `constraint` to a column of the slopes. */
static void add_constraint(const Program *p, Int constraint, double *column) {
  SIZES(p);
  const Int k = constraint / p->constraints, batch = p->active_set->batch;
  int i = 0;
  while (p->order[i] != constraint % p->constraints) i++;
  if (i >= sparse_count)
    EACH(j, size) column[j * batch] += AT(p->dense, k * p->dense_count + i - sparse_count, wide)[j];
  else
    for (int e = p->starts[i]; e < p->starts[i + 1]; e++)
      column[p->columns[e] * batch] += AT(p->sparse, k, p->entries)[e];
}

/* Take the `count` chosen rows through the backward pass of `solve` together. Return how many inputs they reach. */
static int find_effects(const Program *p, int count) {
  SIZES(p);
  const ActiveSet *s = p->active_set;
  const int batch = (int)s->batch, last = (int)(s->chosen[0] / p->constraints);
  double *slopes = s->slopes, *costates = s->costates, *inputs;
  clear(slopes, size * batch);
  clear(costates, size * batch);
  for (int k = last, begun = 0; k >= 0; k--) {
    const double *eliminated = AT(p->eliminated, k, m * wide);
    const Factors transition = {AT(p->transitions, k, p->transition_stride), narrow, 1};
    if (begun) multiply(slopes, batch, transition, costates, batch, size, n, begun, 0);
    for (; begun < count && s->chosen[begun] / p->constraints == k; begun++)
      add_constraint(p, s->chosen[begun], slopes + begun);
    inputs = slopes + n * batch;
    for (int j = m - 1; j >= 0; j--) {
      multiply_vector(inputs + j * batch, (Factors){eliminated + (j + 1) * wide + n + j, 0, wide},
                      inputs + (j + 1) * batch, batch, m - j - 1, begun, 1);
      scale_row(AT(s->new_effects, k * m + j, batch), sqrt(-AT(p->pivots, k, m)[j]), inputs + j * batch, batch);
    }
    multiply(slopes, batch, (Factors){eliminated, 1, wide}, inputs, batch, n, m, begun, 1);
    double *const spare = costates;
    costates = slopes;
    slopes = spare;
  }
  return (last + 1) * m;
}

/* Give the `count` chosen rows slots: new ones, or else those of inactive rows. */
static void extend_pool(const Program *p, int count) {
  ActiveSet *s = p->active_set;
  const int capacity = (int)s->capacity, batch = (int)s->batch, reach = find_effects(p, count);
  int slots[count], spare = 0;
  EACH(i, count) {
    while (s->used == capacity && s->duals[spare] != 0) spare++;
    const int slot = slots[i] = s->used < capacity ? (int)s->used++ : spare++;
    s->rows[slot] = s->chosen[i];
    s->slacks[slot] = p->reached[s->chosen[i]];
    s->duals[slot] = -1;
  }
  EACH(j, s->all_inputs)
    EACH(i, count) AT(s->effects, j, capacity)[slots[i]] = j < reach ? AT(s->new_effects, j, batch)[i] : 0;
  multiply(s->new_coupling, capacity, (Factors){s->new_effects, 1, batch}, s->effects, capacity, count, reach,
           (int)s->used, 0);
  EACH(i, count) {
    const double *row = AT(s->new_coupling, i, capacity);
    EACH(j, s->used) s->coupling[slots[i] * capacity + j] = s->coupling[j * capacity + slots[i]] = row[j];
    s->coupling[slots[i] * (capacity + 1)] += p->compliance[s->chosen[i]];
    s->duals[slots[i]] = 0;
  }
}

/* Take the active row at `place` out, and make the factor triangular again by rotations. */
static void release(ActiveSet *s, int place) {
  const Int capacity = s->capacity, count = --s->count;
  s->duals[s->active[place]] = 0;
  for (int i = place; i < count; i++) {
    s->active[i] = s->active[i + 1];
    copy(AT(s->factor, i, capacity), AT(s->factor, i + 1, capacity), i + 2);
  }
  for (int j = place; j < count; j++) {
    double *pair = s->factor + j * (capacity + 1);
    const double next = 1 / pair[1], inverse = 1 / sqrt(square(pair[0]) + square(next));
    const double cosine = pair[0] * inverse, sine = next * inverse;
    pair[0] = inverse;
    for (int i = j + 1; i < count; i++) {
      pair += capacity;
      const double first = pair[0];
      pair[0] = cosine * first + sine * pair[1];
      pair[1] = cosine * pair[1] - sine * first;
    }
  }
}

/* Write how the active duals must fall for each unit of the dual of `slot`, so that their slacks stay zero. Return by
   how much its own slack then grows. */
static double find_direction(const ActiveSet *s, int slot) {
  const double *own = AT(s->coupling, slot, s->capacity);
  clear(s->column, PADDED(s->count));
  EACH(i, s->count) {
    const double *row = AT(s->factor, i, s->capacity);
    s->column[i] = (own[s->active[i]] - padded_dot(row, s->column, i)) * row[i];
  }
  copy(s->direction, s->column, s->count);
  for (int i = (int)s->count - 1; i >= 0; i--) {
    const double *row = AT(s->factor, i, s->capacity), fall = s->direction[i] * row[i];
    accumulate(s->direction, -fall, row, i);
    s->direction[i] = fall;
  }
  return larger(own[slot] - dot(s->column, s->column, s->count), DEPENDENT * own[slot]);
}

/* Raise the dual of `slot` until it is met, and return 1; or until an active dual is zero, and release that. */
static int raise_dual(ActiveSet *s, int slot) {
  const double growth = find_direction(s, slot);
  double step = -s->slacks[slot] / growth;
  int blocking = -1;
  EACH(i, s->count)
    if (s->direction[i] * step > s->duals[s->active[i]]) step = s->duals[s->active[i]] / s->direction[blocking = i];
  s->duals[slot] += step;
  add_multiple(s->slacks, step, AT(s->coupling, slot, s->capacity), (int)s->used);
  EACH(i, s->count) {
    s->duals[s->active[i]] = larger(s->duals[s->active[i]] - step * s->direction[i], TINY);
    add_multiple(s->slacks, -step * s->direction[i], AT(s->coupling, s->active[i], s->capacity), (int)s->used);
  }
  if (blocking >= 0) {
    release(s, blocking);
    return 0;
  }
  double *row = AT(s->factor, s->count, s->capacity);
  clear(row, PADDED(s->count + 1));
  copy(row, s->column, s->count);
  row[s->count] = 1 / sqrt(growth);
  s->active[s->count++] = slot;
  return 1;
}

/* Find the duals that meet every row of the pool, the worst first. Return whether it did. */
static int settle_pool(ActiveSet *s) {
  for (Int changes = 0; changes < CHANGES_PER_ROW * s->batch; changes++) {
    int worst = -1;
    double least = VIOLATED_BELOW / 2;
    EACH(slot, s->used)
      if (s->slacks[slot] < least && s->duals[slot] == 0) least = s->slacks[worst = slot];
    if (worst < 0) return 1;
    while (!raise_dual(s, worst)) changes++;
  }
  return 0;
}

/* Fill the program's results for the pool's duals. Return whether they meet the active rows, despite rounding. */
static int apply_duals(Program *p) {
  const ActiveSet *s = p->active_set;
  EACH_CONSTRAINT(p, c, r) p->forces[r] = p->multipliers[c] = 0;
  EACH(i, s->count)
    p->forces[row_of(p, s->rows[s->active[i]])] = p->multipliers[s->rows[s->active[i]]] = s->duals[s->active[i]];
  solve(p);
  EACH_CONSTRAINT(p, c, r) p->reached[c] = p->values[c] + p->changes[r];
  EACH(slot, s->used) {
    const Int c = s->rows[slot];
    s->slacks[slot] = p->reached[c];
    if (s->duals[slot] > 0 && !(fabs(p->reached[c] + p->compliance[c] * s->duals[slot]) < ACTIVE_WITHIN)) return 0;
  }
  return 1;
}

/* Do the recursion, or after that one round. */
static int advance_active_set(Program *p) {
  ActiveSet *s = p->active_set;
  if (p->count == 0) {
    s->used = s->count = 0;
    EACH_CONSTRAINT(p, c, r) p->stiffness[r] = 0;
    if (!factor(p)) return GIVEN_UP;
  } else {
    const int count = choose_violated(p, (int)fewer(s->batch, s->capacity - s->count));
    if (!count) return GIVEN_UP;
    extend_pool(p, count);
    if (!settle_pool(s)) return GIVEN_UP;
  }
  if (!apply_duals(p)) return GIVEN_UP;
  EACH(c, s->total)
    if (p->reached[c] < VIOLATED_BELOW && p->multipliers[c] == 0) return UNFINISHED;
  return FINISHED;
}
