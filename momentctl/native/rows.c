/* Evaluate a law on the rows of an array, one row in each lane. */
#define BYTES 64
#include "native/interpreter.c"

/* A row of `rows` has the law's arguments side by side, from the places `starts` on, and `width` entries in all. */
void each_row(const Law *law, long long arity, const long long *starts, long long width, long long size,
    long long count, const double *rows, double *results) {
  V row[width + 1], result[size + 1];
  const V *arguments[arity];
  for (long long k = 0; k < arity; k++) arguments[k] = row + starts[k];
  for (long long first = 0; first < count; first += LANES) {
    const int used = count - first < LANES ? (int)(count - first) : LANES;
    for (int lane = 0; lane < LANES; lane++)
      for (long long i = 0; i < width; i++) row[i][lane] = rows[(first + lane % used) * width + i];
    interpret(law, result, arguments);
    for (int lane = 0; lane < used; lane++)
      for (long long i = 0; i < size; i++) results[(first + lane) * size + i] = result[i][lane];
  }
}
