/* A controller written by momentctl. herd.c allocates nothing, has no variables of its own, and needs only libm.
   Build it with gcc or clang, and without -ffast-math, under which it could not tell a NaN.

   Parameters: @PARAMETERS@
   Goals:@GOALS@ */
#ifndef HERD_H_INCLUDED
#define HERD_H_INCLUDED

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define HERD_STATES @STATES@ /* Of one agent. */
#define HERD_LEADERS @LEADERS@
#define HERD_LEADER_STATES @LEADER_STATES@ /* Of one leader. */
#define HERD_INPUTS @INPUTS@ /* Leader by leader, and then the common ones. */
#define HERD_DT @DT@ /* The seconds between two steps. */
#define HERD_START @START@ /* The clock's reading at which plans and references begin. */

/* The bytes of one controller's memory, of the tables that can stay in flash memory, and of the stack that a step needs at
   most in an optimised build. None of them depends on the number of agents. */
#define HERD_MEMORY_BYTES @MEMORY@
#define HERD_TABLE_BYTES @TABLES@
#define HERD_STACK_BYTES @STACK@

/* What a call returns. With the last status and after bad input, the leaders brake within their limits. */
enum {
  HERD_SOLVED = 0,
  HERD_VIOLATED = 1, /* A constraint is broken. The input is the one that mends it best. */
  HERD_FALLBACK = 2, /* No plan was found. The input is that of the last one. */
  HERD_STOPPED = 3,  /* The leaders brake, as no agent was seen within max_blind, or as they were told to. */
  HERD_DOUBTED = 4,  /* Solved, but a wild reading was not believed. */
  HERD_FAILED = 5,   /* No plan was found, and there is none to fall back on. */

  HERD_BAD_TIME = -1,
  HERD_BAD_COUNT = -2,
  HERD_BAD_AGENTS = -3,    /* Not finite, or at the first step missing, outside the domain or in a wall. */
  HERD_BAD_LEADERS = -4,   /* The same. */
  HERD_BAD_READINGS = -5,  /* Readings were wild for a whole horizon, or the model cannot take them. */
  HERD_BAD_REFERENCE = -6, /* It is not finite, or the goal has none to set. */
  HERD_BAD_PARAMETER = -7  /* There is none of that name, or a value is beyond its bounds. */
};

/* All that a controller remembers. It may be copied or moved between calls. One thread may use it at a time. */
typedef struct herd_controller {
  union {
    double aligned;
    unsigned char bytes[HERD_MEMORY_BYTES];
  } memory;
} herd_controller;

/* More about the last step. */
typedef struct {
  double progress; /* The share of the way to a Gather that is done, or NaN without one. */
  int stalled;     /* Whether that has stopped growing. */
  int lost;        /* Whether no agent was measured. */
  int timed_out;   /* Whether the deadline cut the solve short. */
} herd_report;

size_t herd_size(void);

/* Start afresh, with the parameters and references as they were exported, and with no clock. */
void herd_reset(herd_controller *c);

/* Write the `input` to apply from the time `t` on, and return the status. `agents` is `count` rows of whole states, and
   no rows are a lost measurement. `leaders` is their whole states. The input is safe whatever is returned. */
int herd_step(herd_controller *c, double t, const double *agents, int count, const double *leaders, double *input);

/* In place of a step, brake within the leaders' limits. Without `leaders`, their states are as predicted. */
int herd_stop(herd_controller *c, double t, const double *leaders, double *input);

/* These return 0, or a negative code and change nothing. A filter starts its estimate of a parameter again from the
   value that is set, and the value that is got is that estimate. A reference that is set is constant. */
int herd_set_parameter(herd_controller *c, const char *name, const double *values);
int herd_get_parameter(herd_controller *c, const char *name, double *values);
int herd_set_reference(herd_controller *c, int goal, const double *values);

/* A deadline is kept only with a `clock`, which gives seconds. */
void herd_set_clock(herd_controller *c, double (*clock)(void));

herd_report herd_last_report(herd_controller *c);

#ifdef __cplusplus
}
#endif
#endif
