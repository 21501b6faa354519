/* Arithmetic on a vector of samples, one in each lane. It needs the vector extension of gcc and clang, and REAL. */
#include <math.h>
#include <string.h>

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#define LANES ((int)(BYTES / sizeof(REAL)))
#define INLINE static inline __attribute__((always_inline, unused))

typedef REAL V __attribute__((vector_size(BYTES)));
typedef INTEGER Bits __attribute__((vector_size(BYTES)));

INLINE V all(REAL value) { return value - (V){0}; }
/* A comparison sets every bit of the lanes where it holds. */
INLINE V where(Bits holds, V a, V b) { return (V)((holds & (Bits)a) | (~holds & (Bits)b)); }
INLINE V truth(Bits holds) { return (V)(holds & (Bits)all(1)); }
INLINE V lesser(V a, V b) { return where((Bits)(b < a), b, a); }
INLINE V greater(V a, V b) { return where((Bits)(b > a), b, a); }

/* A function of the C library, lane by lane. Compilers turn these loops into one instruction where there is one. */
#define UNARY(name, call) \
  INLINE V name(V a) { V r = a; _Pragma("GCC unroll 1") for (int i = 0; i < LANES; i++) r[i] = call(a[i]); return r; }
#define BINARY(name, call) \
  INLINE V name(V a, V b) { V r = a; for (int i = 0; i < LANES; i++) r[i] = call(a[i], b[i]); return r; }

#if SINGLE
UNARY(lanes_sqrt, sqrtf)
UNARY(lanes_floor, floorf)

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
#else
UNARY(lanes_sqrt, sqrt)
UNARY(lanes_floor, floor)
UNARY(lanes_exp, exp)
UNARY(lanes_tanh, tanh)
UNARY(lanes_log, log)
UNARY(lanes_sin, sin)
UNARY(lanes_cos, cos)
#endif
