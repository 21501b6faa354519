"""Build an exported controller on its own, and talk to it as to a robot's computer."""

import subprocess
from contextlib import contextmanager

import numpy as np

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SECONDS = 200

# It answers each "t count agents leaders" with "status stack input". The stack is painted before a step to see how much
# of it was used, and the controller is moved to the other of two places after each.
DRIVER = r"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "herd.h"

static herd_controller places[2];
static double agents[5000 * HERD_STATES], leaders[HERD_LEADERS * HERD_LEADER_STATES + 1], input[HERD_INPUTS];

__attribute__((noinline, no_sanitize("address"))) static long paint(void) {
  volatile unsigned char below[2 * HERD_STACK_BYTES], *volatile bytes = below;
  long untouched = 256; /* Two calls may differ in depth by their arguments. */
  while (untouched < 2L * HERD_STACK_BYTES && bytes[untouched] == 0xA5) untouched++;
  for (long i = 0; i < 2L * HERD_STACK_BYTES; i++) bytes[i] = 0xA5;
  return 2L * HERD_STACK_BYTES - untouched;
}

static void read_numbers(double *numbers, int count) {
  for (int i = 0; i < count; i++) if (scanf("%lf", numbers + i) != 1) exit(2);
}

int main(void) {
  char word[40];
  double head[2];
  memset(places, 0xFF, sizeof places);
  herd_reset(places);
  for (int k = 0; scanf("%39s", word) == 1; k = !k) {
    int status;
    read_numbers(head, 2);
    read_numbers(agents, (int)head[1] * (strcmp(word, "step") ? 1 : HERD_STATES));
    if (!strcmp(word, "step")) read_numbers(leaders, HERD_LEADERS * HERD_LEADER_STATES);
    paint();
    if (!strcmp(word, "step")) status = herd_step(places + k, head[0], agents, (int)head[1], leaders, input);
    else if (!strcmp(word, "stop")) status = herd_stop(places + k, head[0], NULL, input);
    else if (!strcmp(word, "reference")) status = herd_set_reference(places + k, (int)head[0], agents);
    else status = herd_set_parameter(places + k, word, agents);
    const long stack = paint();
    printf("%d %.17g", status, (double)stack / HERD_STACK_BYTES);
    for (int j = 0; j < HERD_INPUTS; j++) printf(" %.17g", input[j]);
    printf("\n");
    fflush(stdout);
    memcpy(places + !k, places + k, herd_size());
    memset(places + k, 0xFF, herd_size());
  }
  return 0;
}
"""


def build(mpc, folder, command):
    """Export `mpc`, and return the path of the driver that `command` builds."""
    mpc.to_c(folder, name="herd")
    (folder / "driver.c").write_text(DRIVER, encoding="utf-8")
    subprocess.run(
        [*command, *STRICT, "herd.c", "driver.c", "-o", "driver", "-lm"], cwd=folder, check=True, timeout=SECONDS
    )
    return folder / "driver"


class Robot:
    """The running driver. `stack` is the greatest share of the stated stack that it has used."""

    def __init__(self, process):
        self._process = process
        self.stack = 0.0

    def ask(self, word, *numbers):
        print(
            word,
            *map(repr, np.concatenate([np.ravel(each) for each in numbers]).astype(float).tolist()),
            file=self._process.stdin,
            flush=True,
        )
        status, stack, *found = map(float, self._process.stdout.readline().split())
        self.stack = max(self.stack, stack)
        return int(status), np.array(found)

    def step(self, t, agents, leaders):
        return self.ask("step", t, len(agents), agents, leaders)


@contextmanager
def running(*command):
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Robot(process)
            process.stdin.close()
            assert process.wait(SECONDS) == 0
        finally:
            process.kill()
