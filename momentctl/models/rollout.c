/* The algorithm of rollout.py. CasADi's functions `rate` and `linearize` and the sizes stand before this.
   Matrices are stored by columns, each padded with zeros to P entries so that loops fill whole vectors. */
#include <string.h>

#define P ((N + 7) / 8 * 8)
#define GAMMA 0.29289321881345248
/* As many columns of a product are summed together as the vector registers hold. */
#ifdef __AVX512F__
#define TOGETHER (P <= 48 ? 4 : P <= 96 ? 2 : 1)
#else
#define TOGETHER (P <= 24 ? 2 : 1)
#endif
#define EACH(i, count) for (int i = 0; i < (count); i++)

typedef double Column[P];
typedef struct {
  Column once[N], twice[N], half[N], mixed[N], jacobian[N + M + 1], forced[M + 1];
  Column step[N + M + 1], product[N + M], defect, remainder;
  double packed[N * (N + M)], trial[STATE], work[];
} Scratch;

int scratch_size(void) { return sizeof(Scratch) / sizeof(double); }

/* out = a b, for a of N columns and b of `count`, which is a constant of at most TOGETHER. */
static inline __attribute__((always_inline)) void multiply_few(Column *restrict out, const Column *restrict a,
                                                               const Column *restrict b, const int count) {
  Column sums[TOGETHER] = {0};
  EACH(k, N) EACH(j, count) {
    const double factor = b[j][k];
    #pragma omp simd
    EACH(i, P) sums[j][i] += a[k][i] * factor;
  }
  memcpy(out, sums, count * sizeof(Column));
}

/* The same for any count. */
static void multiply(Column *restrict out, const Column *restrict a, const Column *restrict b, int count) {
  int j = 0;
  for (; j + TOGETHER <= count; j += TOGETHER) multiply_few(out + j, a, b + j, TOGETHER);
  for (; j < count; j++) multiply_few(out + j, a, b + j, 1);
}

static void swap(double *a, double *b) { const double kept = *a; *a = *b; *b = kept; }

/* Gauss-Jordan elimination in place, by columns, with partial pivoting. */
static void invert(Column *a) {
  int pivots[N];
  EACH(k, N) {
    int best = k;
    for (int j = k + 1; j < N; j++) if (fabs(a[j][k]) > 2 * fabs(a[best][k])) best = j;
    if ((pivots[k] = best) != k) EACH(i, P) swap(&a[k][i], &a[best][i]);
    const double inverse = 1 / a[k][k];
    Column pivot;
    EACH(i, P) pivot[i] = (a[k][i] + (i == k)) * inverse;
    EACH(j, N) {
      const double factor = a[j][k];
      #pragma omp simd
      EACH(i, P) a[j][i] -= factor * pivot[i];
    }
    memcpy(a[k], pivot, sizeof pivot);
    a[k][k] = inverse;
  }
  for (int k = N - 1; k >= 0; k--) if (pivots[k] != k) EACH(j, N) swap(&a[j][k], &a[j][pivots[k]]);
}

/* Fill trial and step, and return the largest correction relative to what is allowed. */
static double attempt(Scratch *s, const double *state, const double *u, double h, const double *allowed,
                      long long *indices) {
  EACH(j, N) {
    EACH(i, P) s->once[j][i] = -GAMMA * h / 2 * s->jacobian[j][i];
    s->once[j][j] += 1;
  }
  invert(s->once);
  multiply(s->twice, s->once, s->once, N);
  EACH(j, N) EACH(i, P) {
    s->half[j][i] = (1 - GAMMA) / GAMMA * s->twice[j][i] - (1 - 2 * GAMMA) / GAMMA * s->once[j][i];
    s->mixed[j][i] = h / 2 * (GAMMA * s->once[j][i] + (1 - GAMMA) * s->twice[j][i]);
  }
  multiply(s->forced, s->mixed, s->jacobian + N, M + 1);
  multiply(s->step + N, s->half, s->forced, M + 1);
  EACH(j, M + 1) EACH(i, P) s->step[N + j][i] += s->forced[j][i];
  memcpy(s->trial, state, sizeof s->trial);
  EACH(i, N) s->trial[i] += s->step[N + M][i];

  const double *arguments[POINTERS] = {s->trial, u};
  double *results[POINTERS] = {s->packed}, worst = 0;
  rate(arguments, results, indices, s->work, 0);
  multiply(&s->defect, s->jacobian, s->step + N + M, 1);
  EACH(i, N) s->defect[i] = h / 3 * (s->packed[i] - s->jacobian[N + M][i] - s->defect[i]);
  multiply(&s->remainder, s->twice, &s->defect, 1);
  EACH(i, N) {
    const double error = fabs(s->remainder[i]) / allowed[i];
    if (!(error <= 1)) return INFINITY;
    worst = error > worst ? error : worst;
    s->trial[i] += s->remainder[i];
  }
  multiply(s->step, s->half, s->half, N);
  return worst;
}

/* Return the number of intervals that were completed. */
int rollout(int steps, int checks, double h, const double *inputs, const double *allowed,
            double (*states)[STATE], Column (*transitions)[N + M], Scratch *s, long long *indices) {
  const int whole = 1 << HALVINGS;
  int level = 0;
  EACH(k, steps * checks) {
    const int first = k / checks * M;
    double *state = memcpy(states[k + 1], states[k], sizeof *states), error;
    for (int position = 0; position < whole;) {
      const double *arguments[POINTERS] = {state, inputs + first};
      double *results[POINTERS] = {s->jacobian[N + M], s->packed};
      linearize(arguments, results, indices, s->work, 0);
      EACH(j, N + M) memcpy(s->jacobian[j], s->packed + j * N, N * sizeof(double));
      while ((error = attempt(s, state, inputs + first, h / (1 << level), allowed, indices)) > 1)
        if (++level > HALVINGS) return k;
      if (position) {
        multiply(s->product, s->step, transitions[k], N + M);
        EACH(j, M) EACH(i, P) s->product[N + j][i] += s->step[N + j][i];
      }
      memcpy(transitions[k], position ? s->product : s->step, sizeof *transitions);
      memcpy(state, s->trial, sizeof s->trial);
      position += whole >> level;
      level -= level > 0 && error < 0.1 && position % (whole >> (level - 1)) == 0;
    }
  }
  return steps * checks;
}

/* Fill `slopes` one held input at a time, so that the state's sensitivities never leave the cache. */
void condense(int steps, int checks, int width, const Column (*transitions)[N + M],
              const double (*readouts)[width][N], double (*slopes)[steps * M][width], Scratch *s) {
  int first[width + 1], last[width + 1];  /* Most outputs read only a short run of the state. */
  EACH(w, width) {
    first[w] = N, last[w] = 0;
    EACH(k, steps * checks + 1) {
      EACH(i, first[w]) if (readouts[k][w][i] != 0) first[w] = i;
      for (int i = N; i > last[w]; i--) if (readouts[k][w][i - 1] != 0) last[w] = i;
    }
  }
  EACH(held, steps) {
    Column *now = s->step, *next = s->product, *spare;
    memset(now, 0, M * sizeof(Column));
    for (int k = held * checks; k < steps * checks; k++, spare = now, now = next, next = spare) {
      multiply(next, transitions[k], now, M);
      if (k / checks == held) EACH(j, M) EACH(i, P) next[j][i] += transitions[k][N + j][i];
      EACH(w, width) {
        double sums[M] = {0};
        for (int i = first[w]; i < last[w]; i++) EACH(j, M) sums[j] += next[j][i] * readouts[k + 1][w][i];
        EACH(j, M) slopes[k + 1][held * M + j][w] = sums[j];
      }
    }
  }
}
