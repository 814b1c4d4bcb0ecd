/* The speed limit: SIQS by Euler's scheme with the whole state in SIMD registers.
 * Philox4x32-10 (Salmon et al. 2011), Box-Muller by polynomials, OpenMP over groups of paths. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define LANES 64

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
    for (int i = 0; i < LANES; i++) S[i] = start[0], I[i] = start[1], Q[i] = start[2];
    for (int block = 0; block < steps / 4; block++) {
#pragma omp simd
      for (int i = 0; i < LANES; i++) {
        uint32_t c0 = first + i, c1 = block, c2 = 0, c3 = 0, k0 = seed, k1 = 0;
#pragma GCC unroll 10
        for (int round = 0; round < 10; round++) {
          uint64_t x = (uint64_t)0xD2511F53u * c0, y = (uint64_t)0xCD9E8D57u * c2;
          c0 = (uint32_t)(y >> 32) ^ c1 ^ k0, c1 = (uint32_t)y;
          c2 = (uint32_t)(x >> 32) ^ c3 ^ k1, c3 = (uint32_t)x;
          k0 += 0x9E3779B9u, k1 += 0xBB67AE85u;
        }
        normal_pair(c0, c1, &z[0][i], &z[1][i]);
        normal_pair(c2, c3, &z[2][i], &z[3][i]);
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
