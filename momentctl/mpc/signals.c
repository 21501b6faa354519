/* Functions of time: references, the paths of obstacles, and a plan's inputs. */
#include "native/rows.c"

/* `size` entries, which are `constant` if they are `held`. Else they come from `law`, or from Python, or else they are
   pieces of a `degree` between `count` times, by their Bezier points, and are held past the ends. */
typedef struct {
  Int size, held, count, degree, capacity, asked;
  const double *times, *points;
  const Law *law;
  Hook hook; /* Writes the `answers` for that many of the `questions` as are `asked`. */
  double *constant; /* (size) */
  double *questions; /* (capacity) */
  double *answers; /* (capacity, size) */
} Signal;

static void interpolate(const Signal *s, double time, double *values) {
  Int piece = 0;
  for (Int last = s->count - (s->degree ? 2 : 1); piece < last;) {
    const Int middle = (piece + last + 1) / 2;
    if (s->times[middle] <= time) piece = middle;
    else last = middle - 1;
  }
  if (!s->degree) {
    copy(values, AT(s->points, piece, s->size), s->size);
    return;
  }
  const double share = clip((time - s->times[piece]) / (s->times[piece + 1] - s->times[piece]), 0, 1);
  EACH(i, s->size) {
    /* De Casteljau's rule. */
    double points[4] = {0};
    EACH(j, s->degree + 1) points[j] = s->points[(s->degree * piece + j) * s->size + i];
    for (Int left = s->degree; left > 0; left--)
      EACH(j, left) points[j] += share * (points[j + 1] - points[j]);
    values[i] = points[0];
  }
}

/* Write the signal at `count` times, `step` apart from `first` on, to rows of that `stride`. Return whether all is
 * finite. */
SHARED int sample_signal(Signal *s, double first, double step, Int count, double *rows, Int stride) {
  const int computed = !s->held && (s->law || s->hook);
  EACH(k, computed * (s->asked = count)) s->questions[k] = first + k * step;
  if (computed && s->law) MAP(s->law, count, s->answers, {s->questions, 1});
  else if (computed && isnan(s->hook())) return 0;
  EACH(k, count) {
    if (s->held || computed) copy(AT(rows, k, stride), computed ? AT(s->answers, k, s->size) : s->constant, s->size);
    else interpolate(s, first + k * step, AT(rows, k, stride));
  }
  return !computed || all_finite(s->answers, count * s->size);
}
