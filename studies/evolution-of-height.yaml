description: How tall do trees evolve to be, as their lives grow shorter?
reference: A trade-off between stature and seed, with illustrative rates
model:
  size: {H: {from: 0.5, to: 60}}
  define:
    leaves[i]: 0.1 * H[i]^2
    light[i]: exp(-k * sum(where(H[j] > H[i], leaves[j], 0)))
  growth: G * (1 - H[i] / Hmax[i]) * light[i]
  death: m + c * (1 - light[i])
  births: f[i] * leaves[i] * light[i]
  meanings: {H: height, Hmax: maximum height, k: light extinction, m: death in the light, individuals: trees}
  units: {t: yr, H: m, Hmax: m, m: 1/yr, individuals: 1/m²}
parameters: {G: 0.4, c: 0.02, k: 0.5}
evolve: {trait: Hmax, low: 5, high: 55, start: 15, most: 3}
derive:
  f: 0.02 * exp(-Hmax / 15)   # the trade-off: what goes into the stem is lost to seed
design:
  grid:
    m: [0.005, 0.01, 0.015, 0.02, 0.025, 0.03]
