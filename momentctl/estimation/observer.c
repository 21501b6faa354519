/* From a measurement to the model's state, by the default estimator or the Kalman filter, and the offset on the
   outputs. The observed vector w holds the outputs that matter, then the leaders' states. */
#include "estimation/filter.c"
#include "estimation/sensor.c"
#include "models/reduction.c"

typedef struct {
  double doubts; /* For how many steps in a row a reading was not believed. */
  Int state_size, observed_size;
  double *state; /* (state_size) */
  double *offset; /* (observed_size) What to add to the model's w in a prediction. */
} ObserverMemory;

/* The fields of `Past` in estimator.py. They mean nothing at the start of a run. */
typedef struct {
  Int state_size, observed_size, input_size, known, has_forecast;
  double elapsed, reach;
  double *applied; /* (input_size) */
  double *expected; /* (state_size) */
  double *forecast; /* (observed_size) */
} Past;

/* An output as a function of the means of features of one agent. A model that has it `held` needs no look at those. */
typedef struct {
  Int first, held, feature_count;
  const Law *features, *combine;
  double *means; /* (feature_count) */
} Output;

typedef struct {
  Int observed_size, output_size, output_count, parameter_count, timed, patience;
  Int population_at, constants_at, leaders_at, clock_at, parameters_at; /* Where those blocks begin in the state. */
  Int senses; /* Whether the leaders sense the crowd. Only then do they get an offset. */
  Int always_asks; /* Whether `populate` is called even if there is nothing to reduce. */
  Int lost; /* Whether the estimate rests on no new measurement of the population. */
  Int clipped; /* Whether the state was made from the agents after moving some into the domain. */
  Int bad_output;
  double time, gain, mismatch;
  Sensor *sensor;
  Past *past;
  ObserverMemory *memory;
  const Filter *filter;
  const Reduction *reduction;
  Hook believe; /* Whether the moments that Python holds are possible ones. */
  Hook populate; /* Writes the population in Python, from moments or for a closure with no `reduction`. */
  const Law *observe;
  const Output *const *outputs;
  Points *reduced; /* The points that the state is made from. */
  Points *agents; /* Those that stand for the population, if their count is not zero. */
  double *context; /* (parameter_count + 1) The model's own parameters, and the time. */
  double *observed, *residual; /* (observed_size) The plant's w, and that minus the model's. */
} Observer;

static int as_wrapped(const Points *points, double *state) {
  wrap(points->rule, state);
  return 1;
}

static int as_in_box(const Points *points, double *state) {
  into_box(points->rule, state);
  return 1;
}

/* Let the filter take in the reading. Its particles then stand for the population. */
static int run_filter(Observer *o, const Measurement *measured) {
  const Filter *f = o->filter;
  const Sensor *s = o->sensor;
  const Past *past = o->past;
  const double *before = o->memory->state + o->leaders_at;
  const Interval interval = {o->time, past->elapsed, past->applied, before, s->whole_leaders ? s->leaders : 0};
  if (!o->lost) take_sample(f->sample, measured->moments ? 0 : s->strays);
  if (!past->known) start_filter(f, o->context);
  else if (past->elapsed == 0) filter_out_of_turn(f, !o->lost);
  else if (!step_filter(f, &interval, !o->lost)) return LAWS_DIVERGED;
  *o->agents = *o->reduced = points_of(f->memory->particles, 0, f->count, f->width);
  o->agents->rule = o->reduced->rule = s->terrain->box;
  o->agents->admit = as_wrapped;
  o->reduced->admit = as_in_box;
  o->clipped = 0;
  EACH_POINT(at, o->agents) o->clipped |= excess(s->terrain->box, at.state, f->width) > 0;
  return NO_FAULT;
}

/* Write the model's state. */
static int find_state(Observer *o, const Measurement *measured) {
  const Sensor *s = o->sensor;
  double *state = o->memory->state;
  *o->agents = *s->strays;
  *o->reduced = *s->inside;
  o->clipped = s->outside > 0;
  o->mismatch = 0;
  if (o->filter && run_filter(o, measured)) return LAWS_DIVERGED;
  if (o->past->known) copy(state, o->past->expected, o->memory->state_size);
  copy(state + o->leaders_at, s->leaders, s->leader_count * s->leader_states);
  copy(state + o->parameters_at, o->filter ? o->filter->memory->parameters : o->context, o->parameter_count);
  if (o->timed) state[o->clock_at] = o->time;
  if (o->always_asks || (o->reduced->count ? !o->reduction : !o->lost))
    return isnan(o->populate()) ? HOOK_FAILED : NO_FAULT;
  if (o->reduced->count)
    o->mismatch = reduce(o->reduction, o->reduced, o->context, state + o->population_at, state + o->constants_at);
  return isnan(o->mismatch) ? TOO_FEW_NODES : NO_FAULT;
}

/* Write w and its residual. Outputs that the model does not hold exactly are taken from the agents themselves. */
static int find_observed(Observer *o) {
  APPLY(o->observe, o->residual, o->memory->state);
  copy(o->observed, o->residual, o->observed_size);
  if (!o->agents->count && o->lost) accumulate(o->observed, 1, o->memory->offset, o->observed_size);
  EACH(k, o->agents->count ? o->output_count : 0) {
    const Output *output = o->outputs[k];
    if (output->held && !o->clipped) continue;
    mean_of(output->features, o->agents, 0, output->means);
    APPLY(output->combine, o->observed + output->first, output->means);
    o->bad_output = k;
    if (!all_finite(o->observed + output->first, output->combine->size)) return OUTPUT_NOT_FINITE;
  }
  EACH(i, o->observed_size) o->residual[i] = o->observed[i] - o->residual[i];
  return NO_FAULT;
}

static void correct_offset(const Observer *o) {
  const Past *past = o->past;
  double *offset = o->memory->offset;
  if (!past->known) copy(offset, o->residual, o->observed_size);
  if (!past->known || !past->has_forecast || o->lost) return;
  EACH(i, o->senses ? o->observed_size : o->output_size) {
    /* The part of the error beyond the residual grows with the time ahead. A short prediction shows only its share
       `reach` of that part, and moves the offset by that share of the gain. */
    const double error =
        o->observed[i] - past->forecast[i] - offset[i] - (1 - past->reach) * (o->residual[i] - offset[i]);
    offset[i] += o->gain * error;
  }
}

/* Estimate the plant at `time`, given the `past`. */
API int observe_plant(Observer *o, double time, const Measurement *measured, Int strict) {
  Sensor *s = o->sensor;
  const Past *past = o->past;
  o->context[o->parameter_count] = o->time = time;
  int fault = read_plant(s, measured, past->known ? past->expected + o->leaders_at : 0, o->context, strict);
  if (fault) return fault;
  const double believed = measured->moments ? o->believe() : s->strays->count > 0;
  if (isnan(believed)) return HOOK_FAILED;
  if (measured->moments && believed == 0) s->doubt = WILD_MOMENTS;
  o->lost = believed == 0;
  if (o->lost && !past->known) return NOTHING_TO_START_FROM;
  o->memory->doubts = s->doubt && past->known ? o->memory->doubts + 1 : 0;
  if (o->memory->doubts > (double)o->patience) return TOO_MANY_DOUBTS;
  if ((fault = find_state(o, measured)) || (fault = find_observed(o))) return fault;
  correct_offset(o);
  return NO_FAULT;
}

/* Set `count` of the flat parameters from `first` on. A filter's estimate of them starts again from these values. */
API void set_parameters(const Observer *o, Int first, Int count, const double *values) {
  const Filter *f = o->filter;
  copy(o->context + first, values, count);
  if (!f) return;
  copy(f->memory->parameters + first, values, count);
  EACH(j, f->estimated) {
    const Int entry = f->update->estimated[j] - first;
    if (entry >= 0 && entry < count) set_variance(f->memory, f->size + j, f->update->greatest[f->size + j]);
  }
}
