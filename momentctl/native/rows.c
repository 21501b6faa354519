/* Evaluate a law on the rows of arrays, one row in each lane. The law must have its `work`. */
#include "native/interpreter.c"

/* An argument whose next row is `stride` entries on. With a stride of zero, all rows share it. */
typedef struct {
  const double *first;
  Int stride;
} Rows;

#define MAP(law, count, results, ...) map_law(law, count, results, (const Rows[]){__VA_ARGS__})
/* Evaluate it once, on plain arrays. */
#define APPLY(law, result, ...) apply_law(law, result, (const double *const[]){__VA_ARGS__})

INLINE V *given_lanes(const Law *law) { return (V *)law->work + law->register_count; }
INLINE V *found_lanes(const Law *law) { return given_lanes(law) + law->width; }

/* Fill the first `used` of the `found_lanes` from the `given_lanes`. */
SHARED void run_lanes(const Law *law, int used) {
  const V *given = given_lanes(law), *arguments[law->arity];
  V *found = found_lanes(law);
  if (!law->routine) {
    for (int k = 0; k < law->arity; given += law->sizes[k++]) arguments[k] = given;
    interpret(law, found, arguments);
    return;
  }
  double *buffer = law->routine->buffer, *result = buffer + law->width;
  const double *parts[law->arity];
  EACH(k, law->arity) parts[k] = k ? parts[k - 1] + law->sizes[k - 1] : buffer;
  EACH(lane, used) {
    EACH(i, law->width) buffer[i] = given[i][lane];
    call_routine(law->routine, parts, &result);
    EACH(i, law->size) found[i][lane] = result[i];
  }
}

/* Write `count` rows of `results`. */
SHARED void map_law(const Law *law, Int count, double *results, const Rows *arguments) {
  const V *found = found_lanes(law);
  for (Int first = 0; first < count; first += LANES) {
    const int used = (int)fewer(count - first, LANES);
    V *given = given_lanes(law);
    for (int k = 0; k < law->arity; given += law->sizes[k++]) {
      const Rows rows = arguments[k];
      if (first == 0)
        EACH(i, law->sizes[k]) given[i] = all(rows.first[i]);
      for (int lane = 0; rows.stride && lane < used; lane++)
        EACH(i, law->sizes[k]) given[i][lane] = rows.first[(first + lane) * rows.stride + i];
    }
    run_lanes(law, used);
    EACH(lane, used)
      EACH(i, law->size) results[(first + lane) * law->size + i] = found[i][lane];
  }
}

SHARED void apply_law(const Law *law, double *result, const double *const *arguments) {
  Rows rows[law->arity];
  EACH(k, law->arity) rows[k] = (Rows){arguments[k], 0};
  map_law(law, 1, result, rows);
}

/* The same for `rows` that have all arguments side by side. */
API void each_row(const Law *law, Int count, const double *rows, double *results) {
  Rows arguments[law->arity];
  for (int k = 0; k < law->arity; rows += law->sizes[k++]) arguments[k] = (Rows){rows, law->width};
  map_law(law, count, results, arguments);
}
