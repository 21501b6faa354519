/* Call a function of several arrays: the C that CasADi generates, or else Python, which reads and writes `buffer`. */
#include "native/base.h"

typedef int (*Generated)(const double **arguments, double **results, Int *indices, double *work, int memory);

typedef struct {
  Int argument_count, result_count, pointer_count, entries, index_count, work_size;
  Generated generated;
  Hook hook;
  const Int *sizes; /* Of each argument and then each result, which follow each other in the buffer. */
  double *buffer; /* (entries) */
  Int *indices; /* (index_count) */
  double *work; /* (work_size) */
} Routine;

SHARED void call_routine(const Routine *routine, const double *const *arguments, double *const *results) {
  if (routine->generated) {
    /* Generated code uses the entries after its own arguments. */
    const double *given[routine->pointer_count];
    double *found[routine->pointer_count];
    EACH(k, routine->argument_count) given[k] = arguments[k];
    EACH(k, routine->result_count) found[k] = results[k];
    routine->generated(given, found, routine->indices, routine->work, 0);
    return;
  }
  const Int *size = routine->sizes;
  double *place = routine->buffer;
  for (int k = 0; k < routine->argument_count; k++, place += *size++) copy(place, arguments[k], *size);
  if (isnan(routine->hook())) fill(routine->buffer, NAN, routine->entries);
  for (int k = 0; k < routine->result_count; k++, place += *size++) copy(results[k], place, *size);
}
