/* The speed limit: SIQS by Euler's scheme with the whole state in SIMD registers.
 * Philox4x32-10 (Salmon et al. 2011), Box-Muller by polynomials, OpenMP over groups of paths. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 160

/* Vectors as wide as the machine's registers; wider ones would spill. */
#if defined(__AVX512F__)
#include <immintrin.h>
#define WIDTH 16
#define TIMES(x, factor) (u64v) _mm512_mul_epu32((__m512i)(x), _mm512_set1_epi64(factor))
#elif defined(__AVX2__)
#include <immintrin.h>
#define WIDTH 8
#define TIMES(x, factor) (u64v) _mm256_mul_epu32((__m256i)(x), _mm256_set1_epi64x(factor))
#else
#define WIDTH 4
#define TIMES(x, factor) (((x) & 0xffffffff) * (factor))
#endif

typedef uint32_t u32v __attribute__((vector_size(4 * WIDTH)));
typedef uint64_t u64v __attribute__((vector_size(4 * WIDTH)));

static inline u32v high_product(u32v x, uint64_t factor) {
  u64v even = TIMES((u64v)x, factor), odd = TIMES((u64v)x >> 32, factor);
  return (u32v)((even >> 32) | (odd & 0xffffffff00000000));
}

/* Four words for each of WIDTH paths, in rows LANES apart. */
static inline void philox(uint32_t first, uint32_t block, uint32_t seed, uint32_t *out) {
  u32v c0, c1 = {0}, c2 = {0}, c3 = {0};
  uint32_t k0 = seed, k1 = 0;
  for (int i = 0; i < WIDTH; i++) c0[i] = i;
  c0 += first, c1 += block;
#pragma GCC unroll 10
  for (int round = 0; round < 10; round++) {
    u32v high = high_product(c0, 0xD2511F53u), low = c0 * 0xD2511F53u;
    c0 = high_product(c2, 0xCD9E8D57u) ^ c1 ^ k0, c1 = c2 * 0xCD9E8D57u;
    c2 = high ^ c3 ^ k1, c3 = low;
    k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
  }
  memcpy(out, &c0, sizeof c0), memcpy(out + LANES, &c1, sizeof c1);
  memcpy(out + 2 * LANES, &c2, sizeof c2), memcpy(out + 3 * LANES, &c3, sizeof c3);
}

static inline float log_unit(float u) {
  int32_t bits;
  memcpy(&bits, &u, 4);
  int32_t exponent = (bits - 0x3f3504f3) >> 23;
  bits -= exponent * (1 << 23);
  float m;
  memcpy(&m, &bits, 4);
  float s = (m - 1) / (m + 1), s2 = s * s;
  return exponent * 0.69314718f + s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7))));
}

static inline void normal_pair(uint32_t a, uint32_t b, float *first, float *second) {
  float radius = sqrtf(-2 * log_unit(((int32_t)(a >> 1) + 0.5f) * 0x1p-31f));
  float x = (int32_t)(b << 1) * (1.57079633f * 0x1p-31f), x2 = x * x;
  radius = b >> 31 ? -radius : radius;
  *first = radius * x * (1 + x2 * (-1.f / 6 + x2 * (1.f / 120 + x2 * (-1.f / 5040 + x2 * (1.f / 362880)))));
  *second = radius * (1 + x2 * (-.5f + x2 * (1.f / 24 + x2 * (-1.f / 720 + x2 * (1.f / 40320)))));
}

/* p: A, mu, beta, b, gamma, rho, mu1, delta, mu2, sigma. steps is a multiple of 4, paths of LANES.
 * sums receives the sum and the sum of squares of the final I. */
void siqs(const float *p, const float *start, float dt, int steps, int paths, uint32_t seed,
          double *sums) {
  const float A = p[0], mu = p[1], beta = p[2], b = p[3], gamma = p[4], rho = p[5], delta = p[7];
  const float leave_I = mu + p[6] + delta + gamma, leave_Q = mu + p[8] + rho;
  const float noise = p[9] * sqrtf(dt);
  double total = 0, squares = 0;
#pragma omp parallel for schedule(dynamic, 16) reduction(+ : total, squares)
  for (int first = 0; first < paths; first += LANES) {
    float S[LANES], I[LANES], Q[LANES], z[4][LANES];
    uint32_t words[4][LANES];
    for (int i = 0; i < LANES; i++) S[i] = start[0], I[i] = start[1], Q[i] = start[2];
    for (int block = 0; block < steps / 4; block++) {
      for (int i = 0; i < LANES; i += WIDTH) philox(first + i, block, seed, &words[0][i]);
#pragma omp simd
      for (int i = 0; i < LANES; i++) {
        normal_pair(words[0][i], words[1][i], &z[0][i], &z[1][i]);
        normal_pair(words[2][i], words[3][i], &z[2][i], &z[3][i]);
      }
      for (int k = 0; k < 4; k++)
#pragma omp simd
        for (int i = 0; i < LANES; i++) {
          float bN = b * (S[i] + I[i] + Q[i]);
          float infected = S[i] * I[i] / (1 + bN + sqrtf(1 + 2 * bN)) * (beta * dt + noise * z[k][i]);
          float dS = A - mu * S[i] + gamma * I[i] + rho * Q[i], dQ = delta * I[i] - leave_Q * Q[i];
          S[i] += dt * dS - infected;
          I[i] += infected - dt * leave_I * I[i];
          Q[i] += dt * dQ;
        }
    }
    for (int i = 0; i < LANES; i++) total += I[i], squares += (double)I[i] * I[i];
  }
  sums[0] = total, sums[1] = squares;
}
