/* The pair kernel's loop for the two rooms, for kernel.py to compare against. */
#include <math.h>
#include <stdint.h>

#define BLOCK 256

static inline uint32_t shuffled(uint32_t s) {
    s ^= s << 13;
    s ^= s >> 17;
    return s ^ (s << 5);
}

static inline double larger(double a, double b) { return a > b ? a : b; }

static inline double outside_by(double a, double b, double middle, double half) {
    return larger(fabs(a - middle), fabs(b - middle)) - half;
}

/* p holds: keep, alpha, alpha_h, heat, outside, and the two ends of the range of temperatures.
   Arrays of two rows hold the first room's lanes, then the second's. Lanes `from` to `to` are run. */
void pairs(const double *p, const double *secrets, const double *decoys, const double *centres, const double *spreads,
           const uint32_t *seeds, double *squares, int64_t steps, int64_t lanes, int64_t from, int64_t to) {
    const double keep = p[0], alpha = p[1], alpha_h = p[2], heat = p[3], outside = p[4];
    const double middle = (p[5] + p[6]) / 2, half = (p[6] - p[5]) / 2;
    double x[2][BLOCK], z[2][BLOCK], centre[2][BLOCK], spread[2][BLOCK], worst[BLOCK], excess[BLOCK];
    uint32_t first[BLOCK], state[BLOCK];
    for (int64_t base = from; base + BLOCK <= to; base += BLOCK) {
        for (int j = 0; j < BLOCK; j++) {
            for (int i = 0; i < 2; i++) {
                x[i][j] = secrets[i * lanes + base + j];
                z[i][j] = decoys[i * lanes + base + j];
                centre[i][j] = centres[i * lanes + base + j];
                spread[i][j] = spreads[i * lanes + base + j] * 0x1p-31;
            }
            state[j] = seeds[base + j];
            worst[j] = 0;
            excess[j] = 0;
        }
        for (int64_t t = 0; t <= steps; t++) {
            for (int j = 0; j < BLOCK; j++) {
                first[j] = shuffled(state[j]);
                state[j] = shuffled(first[j]);
            }
            for (int j = 0; j < BLOCK; j++) {
                const double v1 = centre[0][j] + spread[0][j] * (int32_t)first[j];
                const double v2 = centre[1][j] + spread[1][j] * (int32_t)state[j];
                const double x1 = x[0][j], x2 = x[1][j], z1 = z[0][j], z2 = z[1][j];
                const double k1 = keep - alpha_h * v1, k2 = keep - alpha_h * v2;
                const double h1 = heat * v1 + outside, h2 = heat * v2 + outside;
                const double now = larger(outside_by(x1, x2, middle, half), outside_by(z1, z2, middle, half));
                excess[j] = larger(now, excess[j]);
                worst[j] = larger(excess[j] <= 0 ? (x2 - z2) * (x2 - z2) : 0, worst[j]);
                x[0][j] = k1 * x1 + alpha * x2 + h1;
                x[1][j] = k2 * x2 + alpha * x1 + h2;
                z[0][j] = k1 * z1 + alpha * z2 + h1;
                z[1][j] = k2 * z2 + alpha * z1 + h2;
            }
        }
        for (int j = 0; j < BLOCK; j++) squares[base + j] = worst[j];
    }
}
