/* Random numbers that are the same on every machine, by Steele, Lea and Flood's SplitMix64. */
#include "native/base.h"

typedef struct {
  unsigned long long state;
} Random;

SHARED unsigned long long next_bits(Random *random) {
  unsigned long long bits = random->state += 0x9e3779b97f4a7c15ULL;
  bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9ULL;
  bits = (bits ^ bits >> 27) * 0x94d049bb133111ebULL;
  return bits ^ bits >> 31;
}

/* The numbers of one `step`. They depend on nothing else, so a step that is tried twice has one answer. */
SHARED Random seeded(Int seed, double step) {
  Random random = {(unsigned long long)seed};
  random.state = next_bits(&random) + (unsigned long long)fmod(fabs(step), 1e15);
  random.state = next_bits(&random);
  return random;
}

/* Strictly between 0 and 1. */
SHARED double uniform(Random *random) { return ((double)(next_bits(random) >> 12) + 0.5) * 0x1p-52; }

/* A whole number from 0 to below `count`. */
SHARED Int below(Random *random, Int count) { return (Int)(next_bits(random) % (unsigned long long)count); }

/* Write standard normal numbers, by Marsaglia's polar method. */
SHARED void draw_normal(Random *random, double *values, Int count) {
  for (Int i = 0; i < count;) {
    const double x = 2 * uniform(random) - 1;
    const double y = 2 * uniform(random) - 1;
    const double squared = x * x + y * y;
    if (squared >= 1) continue;
    const double factor = sqrt(-2 * log(squared) / squared);
    values[i++] = factor * x;
    if (i < count) values[i++] = factor * y;
  }
}

/* Write the numbers below `count` in random order. */
SHARED void draw_order(Random *random, Int *order, Int count) {
  EACH(i, count) {
    const Int other = below(random, i + 1);
    order[i] = i;
    order[i] = order[other];
    order[other] = i;
  }
}
