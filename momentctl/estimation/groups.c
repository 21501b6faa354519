/* Follow a crowd that is in several groups, down to single strays.

   The centroid of a sample of such a crowd says who happened to be seen, and moving all particles to match it would
   smear every group. So the cloud is then made of the latest sightings instead, each carried on by the laws. */
#include "estimation/sample.c"

/* A group's size is judged by the distance that holds this share of the particles round a typical one. In a normal
   cloud on d axes that is about this many standard deviations, times the share to the power 1/d. */
#define NEIGHBOURS 0.1
#define NEIGHBOUR_DISTANCE 1.9
/* A gap of this many deviations parts two groups. Among a few hundred points of a normal cloud it is very rare. */
#define GROUP_GAP 2.5
/* Gaps are sought among at most this many particles, and the typical distance round at most this many of those. */
#define MOST_COMPARED 256
#define MOST_TYPICAL 64
/* Sightings are kept so long that the cloud lacks a given agent only this share of the time. */
#define MISSED 0.003

typedef struct {
  double apart; /* Whether there is more than one group. */
  double oldest; /* The index of the particle that is to be replaced next. */
  double suspect_count;
  Int dimension, most_suspects;
  double *suspects; /* (most_suspects, dimension) The last sightings that nothing has confirmed, the latest first. */
} GroupMemory;

/* Every so many of the particles, by their positions. */
typedef struct {
  const double *first;
  Int count, stride, dimension;
} Positions;

static int is_near_any(Positions places, const double *point, double squared) {
  EACH(a, places.count)
    if (squared_gap(AT(places.first, a, places.stride), point, places.dimension) <= squared) return 1;
  return 0;
}

/* The square of the gap that parts two groups, for a sensor of that `noise`. */
static double squared_group_gap(Positions cloud, double noise) {
  double gaps[MOST_COMPARED], reaches[MOST_TYPICAL];
  const Int count = fewer(cloud.count, MOST_TYPICAL);
  EACH(k, count) {
    const double *own = AT(cloud.first, k * cloud.count / count, cloud.stride);
    EACH(a, cloud.count) gaps[a] = squared_gap(AT(cloud.first, a, cloud.stride), own, cloud.dimension);
    reaches[k] = ranked(gaps, cloud.count, (Int)(NEIGHBOURS * (double)cloud.count));
  }
  const double deviations = NEIGHBOUR_DISTANCE * pow(NEIGHBOURS, 1 / (double)cloud.dimension);
  return square(GROUP_GAP) * (ranked(reaches, count, count / 2) / square(deviations) + square(2 * noise));
}

/* Whether steps of at most the gap lead from the first particle to all others. */
static int is_connected(Positions cloud, double squared) {
  int order[MOST_COMPARED], reached = 1;
  EACH(a, cloud.count) order[a] = a;
  for (int done = 0; done < reached; done++) {
    const double *own = AT(cloud.first, order[done], cloud.stride);
    for (int k = reached; k < cloud.count; k++) {
      const int other = order[k];
      if (squared_gap(AT(cloud.first, other, cloud.stride), own, cloud.dimension) > squared) continue;
      order[k] = order[reached];
      order[reached++] = other;
    }
  }
  return reached == cloud.count;
}

/* Decide whether the crowd is `apart`. A sighting far from the cloud is believed only near one such before it; the
   others get a negative weight. Return how many are believed. */
static Int judge_sightings(GroupMemory *groups, const Sample *s, const double *particles) {
  const Int n = s->width, d = groups->dimension, every = (s->count + MOST_COMPARED - 1) / MOST_COMPARED;
  const Positions cloud = {particles, (s->count + every - 1) / every, every * n, d};
  const Positions suspects = {groups->suspects, (Int)groups->suspect_count, d, d};
  double noise = 0;
  Int far = 0, believed = s->sighted_count;
  EACH(k, d) noise = larger(noise, s->noise[k]);
  const double gap = squared_group_gap(cloud, noise);
  EACH(i, s->sighted_count) {
    if (is_near_any(cloud, AT(s->sighted, i, n), gap)) continue;
    far++;
    if (!is_near_any(suspects, AT(s->sighted, i, n), gap)) s->weights[i] *= -1, believed--;
  }
  const int confirmed = far > s->sighted_count - believed;
  /* If most are far from the cloud, it is the cloud that is wrong, and the Kalman update moves it as a whole. */
  groups->apart = 2 * far <= s->sighted_count && (confirmed || !is_connected(cloud, gap));
  return believed;
}

/* If the crowd is in several groups, have the oldest particles give way to the sightings. A frame lacks the share
   `unseen` of the agents. */
SHARED void regroup(GroupMemory *groups, Sample *s, const Terrain *terrain, double *particles, double unseen,
                    Random *random) {
  const Int n = s->width, d = groups->dimension;
  groups->apart = 0;
  /* A large sample has little noise to smear the groups with, and renews the whole cloud at once. */
  if (!s->agents || s->agents->count > s->most_sighted) return;
  EACH(k, d)
    if (terrain->box->periodic[k]) return;
  const Int believed = judge_sightings(groups, s, particles);
  EACH(i, s->sighted_count) {
    if (s->weights[i] > 0) continue;
    s->weights[i] = groups->apart != 0 ? 0 : -s->weights[i];
    copy(groups->suspects + d, groups->suspects, (groups->most_suspects - 1) * d);
    copy(groups->suspects, AT(s->sighted, i, n), d);
    groups->suspect_count = smaller(groups->suspect_count + 1, (double)groups->most_suspects);
  }
  if (groups->apart == 0) return;
  const double share = log(clip(unseen, MISSED, 1)) / log(MISSED);
  const Int count = fewer((Int)larger(round(share * (double)s->count), (double)believed), s->count);
  resample(s, count, s->particles, random);
  EACH(a, count) {
    expel(terrain->walls, AT(s->particles, a, n));
    copy(AT(particles, (Int)groups->oldest, n), AT(s->particles, a, n), n);
    groups->oldest = fmod(groups->oldest + 1, (double)s->count);
  }
}
