/* Sort agents by their discrete traits, such as a species number, which must not be averaged. */
#include "clouds/clustering.c"

/* A trait with more distinct values is continuous. */
#define MOST_VALUES 32

/* `count` kinds, each with one value of every discrete trait. An agent is of the kind that is nearest to it. */
typedef struct {
  Int width, first_trait, capacity, count;
  Int merged; /* Whether some agents differ from their kind. */
  double *scales; /* (width) One over the range of each discrete axis, and zero on the others. */
  double *values; /* (capacity, width) */
  double *masses, *populations; /* (capacity) Each kind's share of the weight, and its number of agents. */
  Int *shares; /* (capacity) How many nodes or components each kind gets. */
  Clusters *clusters;
} Kinds;

/* Return one over the range of a trait if it has few values, which are whole numbers or repeated; and else zero. */
static double discrete_scale(const Points *agents, int axis) {
  double values[MOST_VALUES], least = INFINITY, greatest = -INFINITY;
  int count = 0, whole = 1;
  EACH_POINT(at, agents) {
    const double value = at.state[axis];
    int k = 0;
    while (k < count && values[k] != value) k++;
    if (k < count) continue;
    if (count == MOST_VALUES) return 0;
    values[count++] = value;
    whole &= value == floor(value);
    least = smaller(least, value);
    greatest = larger(greatest, value);
  }
  if (!whole && count == agents->count) return 0;
  return count > 1 ? 1 / (greatest - least) : 1;
}

static int kind_of(const Kinds *kinds, const double *state, double *distance) {
  int nearest = 0;
  *distance = INFINITY;
  for (int k = 0; k < kinds->count && *distance != 0; k++) {
    double gap = 0;
    EACH(i, kinds->width) gap += square(kinds->scales[i] * (state[i] - kinds->values[k * kinds->width + i]));
    if (gap < *distance) *distance = gap, nearest = k;
  }
  return nearest;
}

/* Count the agents of each kind. If it is `open`, an agent like none before begins a new one. */
static void tally_kinds(Kinds *kinds, const Points *agents, int open) {
  double distance;
  clear(kinds->masses, kinds->capacity);
  clear(kinds->populations, kinds->capacity);
  EACH_POINT(at, agents) {
    Int kind = kind_of(kinds, at.state, &distance);
    if (distance > 0 && open && kinds->count < kinds->capacity) {
      kind = kinds->count++;
      copy(AT(kinds->values, kind, kinds->width), at.state, kinds->width);
    } else {
      kinds->merged |= distance > 0;
    }
    kinds->masses[kind] += at.weight;
    kinds->populations[kind]++;
  }
}

/* Return the number of kinds among `agents`, which is zero if no trait is discrete. `kinds` may be null. */
SHARED Int find_kinds(Kinds *kinds, const Points *agents) {
  if (!kinds) return 0;
  kinds->count = kinds->merged = 0;
  EACH(i, kinds->width) kinds->scales[i] = i < kinds->first_trait ? 0 : discrete_scale(agents, i);
  if (dot(kinds->scales, kinds->scales, kinds->width) > 0) tally_kinds(kinds, agents, 1);
  return kinds->count;
}

/* Keep at most `most` of the kinds, each of which takes in those nearest to it. */
SHARED void merge_kinds(Kinds *kinds, const Points *agents, Int most) {
  const Int n = kinds->width;
  Clusters *c = kinds->clusters;
  double distance;
  c->size = kinds->count;
  EACH(k, c->size)
    EACH(i, n) c->sample[k * n + i] = kinds->scales[i] * kinds->values[k * n + i];
  copy(c->weights, kinds->masses, c->size);
  k_means(c, most);
  clear(kinds->populations, c->size);
  EACH(a, c->count) kinds->populations[nearest_center(c->sample, c->size, n, AT(c->centers, a, n), &distance)] = 1;
  kinds->count = 0;
  EACH(k, c->size)
    if (kinds->populations[k] > 0) copy(AT(kinds->values, kinds->count++, n), AT(kinds->values, k, n), n);
  tally_kinds(kinds, agents, 0);
}

/* Share `total` nodes among the kinds. A small kind needs as many as a large one to hold its moments. So the shares are
   equal, except that no kind gets more nodes than it has agents, and that the heaviest get what is left over. */
SHARED void share_out(const Kinds *kinds, Int total) {
  Int *shares = kinds->shares;
  EACH(k, kinds->count) shares[k] = 0;
  EACH(given, total) {
    int next = -1;
    EACH(k, kinds->count) {
      if ((double)shares[k] >= kinds->populations[k]) continue;
      if (next < 0 || shares[k] < shares[next] || (shares[k] == shares[next] && kinds->masses[k] > kinds->masses[next]))
        next = k;
    }
    if (next >= 0) shares[next]++;
  }
}

typedef struct {
  Part part;
  const Kinds *kinds;
  int kind;
} OfKind;

/* Admit the agents of one kind, and give them its values. */
SHARED int is_of_kind(const Points *points, double *state) {
  const OfKind *rule = points->rule;
  const Kinds *kinds = rule->kinds;
  double distance;
  if (!in_whole(points, state) || kind_of(kinds, state, &distance) != rule->kind) return 0;
  EACH(i, kinds->width)
    if (kinds->scales[i] != 0) state[i] = kinds->values[rule->kind * kinds->width + i];
  return 1;
}

/* Write the kind of each agent, and return the number of kinds. */
API int label_kinds(Kinds *kinds, Int count, const double *states, const double *weights, Int *labels) {
  const Points agents = points_of(states, weights, count, kinds->width);
  double distance;
  if (find_kinds(kinds, &agents))
    EACH(i, count) labels[i] = kind_of(kinds, AT(states, i, kinds->width), &distance);
  return (int)kinds->count;
}
