/* An example loop, which prints its log as CSV. A robot would measure anew for each step, send the input, and then wait
   until the next sample is due. */
#include <stdio.h>

#include "herd.h"

#define STEPS 10

@EXAMPLE_AGENTS@
@EXAMPLE_LEADERS@

static herd_controller machine;

int main(void) {
  const int count = (int)(sizeof agents / sizeof *agents) / HERD_STATES;
  double input[HERD_INPUTS];
  herd_reset(&machine);
  printf("time,status");
  for (int j = 0; j < HERD_INPUTS; j++) printf(",input%d", j);
  for (int k = 0; k < STEPS; k++) {
    const double t = HERD_START + k * HERD_DT;
    printf("\n%.15g,%d", t, herd_step(&machine, t, agents, count, leaders, input));
    for (int j = 0; j < HERD_INPUTS; j++) printf(",%.9g", input[j]);
  }
  printf("\n");
  return 0;
}
