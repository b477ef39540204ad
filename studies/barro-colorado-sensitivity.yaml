description: Which rates decide a tropical forest’s basal area, early and late in its succession?
reference: The study `barro-colorado-succession`, with six rates within 20 %
model:
  size: {D: {from: 1, to: 1000}}
  define:
    cover[i]: sum(where(D[j] > D[i], 0.7854 * D[j]^1.24 / 1e4, 0))   # crowns above, in layers
  growth: where(cover[i] < 1, G1[i], where(cover[i] < 2, G2[i], where(cover[i] < 3, G3[i], G4[i])))
  death: where(cover[i] < 1, m1[i], where(cover[i] < 2, m2[i], where(cover[i] < 3, m3[i], m4[i])))
  arrivals: F[i]
  totals:
    basal_area: where(D[i] >= 5, pi / 4 * (D[i] / 100)^2, 0)
  meanings: {D: diameter, individuals: trees, G1: canopy growth, m1: canopy death, F: recruits}
  units: {t: yr, D: cm, individuals: 1/ha, basal_area: m²/ha, G1: cm/yr, m1: 1/yr, F: 1/ha/yr}
species: [slow, fast, long-lived pioneer, short-lived breeder, intermediate]
parameters:
  G1: [0.246028, 0.434277, 0.442383, 0.24152, 0.32687]     # growth in each layer, from the top
  G2: [0.068289, 0.221993, 0.16079, 0.094283, 0.123125]
  G3: [0.040415, 0.089384, 0.088258, 0.040931, 0.060104]
  G4: [0.036858, 0.067679, 0.067557, 0.036925, 0.049945]
  m1: [0.0174, 0.02851, 0.01576, 0.03148, 0.02227]         # death in each layer
  m2: [0.0097, 0.02614, 0.00877, 0.0289, 0.01592]
  m3: [0.01037, 0.04981, 0.01479, 0.03492, 0.02272]
  m4: [0.01641, 0.06728, 0.02423, 0.04557, 0.03323]
  F: [65.37, 20.83, 6.22, 16.83, 6.24]
  initial_individuals: 0
  times: [100]
  rtol: 0.01
outputs: [basal_area, mean_basal_area]
design:
  sobol:
    n: 256
    factors:
      G1.slow: {around: 0.2}
      m1.slow: {around: 0.2}
      G1.fast: {around: 0.2}
      G1.long-lived pioneer: {around: 0.2}
      m1.long-lived pioneer: {around: 0.2}
      F.long-lived pioneer: {around: 0.2}
