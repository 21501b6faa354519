/* Every operation of core/operations.py on a vector of samples, one in each lane, by the vector extension of gcc and
   clang. SINGLE asks for floats, and BYTES for another width than that of the processor's registers. */
#include "native/base.h"

#ifndef SINGLE
#define SINGLE 0
#endif
#if SINGLE
#define REAL float
#define INTEGER int
#else
#define REAL double
#define INTEGER long long
#endif

#if defined(BYTES)
/* Such vectors never pass from one library to another, so it does not matter how they are passed. */
#pragma GCC diagnostic ignored "-Wpsabi"
#elif defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#define LANES ((int)(BYTES / sizeof(REAL)))

/* An exported controller's memory need not be aligned to whole vectors. */
typedef REAL V __attribute__((vector_size(BYTES), aligned(sizeof(REAL))));
typedef INTEGER Bits __attribute__((vector_size(BYTES)));

/* Generated laws have these between their statements; laws.py says why. */
#ifdef __clang__
#define END_BLOCK(label)
#else
#define END_BLOCK(label) \
  __asm__ goto("" : : : : label); \
  label:;
#endif

INLINE V all(REAL value) { return value - (V){0}; }
/* A comparison sets every bit of the lanes where it holds. */
INLINE V where(Bits holds, V a, V b) { return (V)((holds & (Bits)a) | (~holds & (Bits)b)); }
INLINE V truth(Bits holds) { return (V)(holds & (Bits)all(1)); }
INLINE int any(Bits holds) {
  INTEGER found = 0;
  for (int i = 0; i < LANES; i++) found |= holds[i];
  return found != 0;
}
INLINE V lesser(V a, V b) { return where((Bits)(b < a), b, a); }
INLINE V greater(V a, V b) { return where((Bits)(b > a), b, a); }

/* A function of the C library, lane by lane. Compilers turn these loops into one instruction where there is one. */
#define UNARY(name, call) \
  INLINE V name(V a) { \
    V r = a; \
    _Pragma("GCC unroll 1") for (int i = 0; i < LANES; i++) r[i] = call(a[i]); \
    return r; \
  }
#define BINARY(name, call) \
  INLINE V name(V a, V b) { \
    V r = a; \
    for (int i = 0; i < LANES; i++) r[i] = call(a[i], b[i]); \
    return r; \
  }

// clang-format off
UNARY(lanes_erf, erf) UNARY(lanes_expm1, expm1) UNARY(lanes_log1p, log1p)
UNARY(lanes_tan, tan) UNARY(lanes_sinh, sinh) UNARY(lanes_cosh, cosh)
UNARY(lanes_asin, asin) UNARY(lanes_acos, acos) UNARY(lanes_atan, atan)
UNARY(lanes_asinh, asinh) UNARY(lanes_acosh, acosh) UNARY(lanes_atanh, atanh)
BINARY(lanes_pow, pow) BINARY(lanes_fmod, fmod) BINARY(lanes_copysign, copysign) BINARY(lanes_atan2, atan2)

#if SINGLE
UNARY(lanes_sqrt, sqrtf) UNARY(lanes_floor, floorf)
#else
UNARY(lanes_sqrt, sqrt) UNARY(lanes_floor, floor) UNARY(lanes_exp, exp) UNARY(lanes_tanh, tanh)
UNARY(lanes_log, log) UNARY(lanes_sin, sin) UNARY(lanes_cos, cos)
#endif

#if SINGLE

/* exp(a) = 2^k exp(r) with |r| <= ln(2)/2, and Taylor's polynomial for exp(r). The range is that of a float. */
INLINE V lanes_exp(V a) {
  const V limited = lesser(greater(a, all(-87.f)), all(88.f));
  const Bits biased = __builtin_convertvector(limited * 1.44269504f + 127.5f, Bits);
  const V r = limited - __builtin_convertvector(biased - 127, V) * 0.693147181f;
  const V tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720));
  return (1.f + r * (1.f + r * (0.5f + r * (1.f / 6 + r * tail)))) * (V)(biased << 23);
}

INLINE V lanes_tanh(V a) { return 1.f - 2.f / (lanes_exp(a + a) + 1.f); }

/* log(a) = k ln(2) + 2 artanh(s), where s = (m - 1)/(m + 1) for the mantissa m between 1/sqrt(2) and sqrt(2). */
INLINE V lanes_log(V a) {
  const Bits k = ((Bits)a - 0x3f3504f3) >> 23;
  const V m = (V)((Bits)a - (k << 23)), s = (m - 1.f) / (m + 1.f), q = s * s;
  const V series = 2.f * s * (1.f + q * (1.f / 3 + q * (1.f / 5 + q * (1.f / 7))));
  const V value = __builtin_convertvector(k, V) * 0.693147181f + series;
  return where((Bits)(a > 0), value, where((Bits)(a == 0), all(-INFINITY), all(NAN)));
}

/* sin(a) = ±sin(r) with |r| <= pi/2, and Taylor's polynomial for that. */
INLINE V lanes_sin(V a) {
  const V turns = lanes_floor(a * 0.318309886f + 0.5f), r = a - turns * 3.14159265f, q = r * r;
  const V tail = -1.f / 5040 + q * (1.f / 362880 - q * (1.f / 39916800));
  const V value = r * (1.f + q * (-1.f / 6 + q * (1.f / 120 + q * tail)));
  return where((Bits)((__builtin_convertvector(turns, Bits) & 1) == 0), value, -value);
}

INLINE V lanes_cos(V a) { return lanes_sin(a + 1.57079633f); }
#endif
// clang-format on

/* Write to `result` the row of `rows` (count, width) for which `evaluate` gives the least `key` from `row`. */
#define MOST_ENTRIES 16
#define LEAST_ROW(result, rows, count, width, evaluate) \
  { \
    V least = all(INFINITY), chosen = all(0), row[MOST_ENTRIES], key; \
    for (int r = 0; r < (count); r++) { \
      for (int j = 0; j < (width); j++) row[j] = all((rows)[r * (width) + j]); \
      evaluate; \
      chosen = where((Bits)(key < least), all(r), chosen); \
      least = lesser(least, key); \
    } \
    for (int j = 0; j < (width); j++) \
      for (int i = 0; i < LANES; i++) result[j][i] = (rows)[(int)chosen[i] * (width) + j]; \
  }

/* These are macros, as a compiler is quicker to read thousands of those than to inline as many functions. */
#define lanes_add(a, b) (a + b)
#define lanes_sub(a, b) (a - b)
#define lanes_mul(a, b) (a * b)
#define lanes_div(a, b) (a / b)
#define lanes_neg(a) (-a)
#define lanes_square(a) (a * a)
#define lanes_twice(a) (2 * a)
#define lanes_inverse(a) (1 / a)
#define lanes_less(a, b) truth((Bits)(a < b))
#define lanes_less_equal(a, b) truth((Bits)(a <= b))
#define lanes_equal(a, b) truth((Bits)(a == b))
#define lanes_not_equal(a, b) truth((Bits)(a != b))
#define lanes_not(a) truth((Bits)(a == 0))
#define lanes_and(a, b) truth((Bits)((a != 0) & (b != 0)))
#define lanes_or(a, b) truth((Bits)((a != 0) | (b != 0)))
#define lanes_sign(a) (truth((Bits)(a > 0)) - truth((Bits)(a < 0)))
#define lanes_if_else_zero(a, b) ((V)((Bits)(a != 0) & (Bits)b))
#define lanes_fmin(a, b) lesser(a, b)
#define lanes_fmax(a, b) greater(a, b)
#define lanes_fabs(a) greater(a, -a)
#define lanes_ceil(a) (-lanes_floor(-a))
#define lanes_hypot(a, b) lanes_sqrt(a *a + b * b)
#define lanes_remainder(a, b) (a - b * lanes_floor(a / b + (REAL)0.5))
/* CasADi writes whole powers as products, so the base of this one is not negative. */
#define lanes_constpow(a, b) lanes_exp(b *lanes_log(a))
