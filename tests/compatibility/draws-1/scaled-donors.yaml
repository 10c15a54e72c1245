stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
derive:
  low: 10 * floor(x / 5) + 5
  high: low + 30
impute:
  y: {method: hot-deck, scale_by: x, bounds: [low, high], when_outside: draw}
  z: {method: nearest, predictors: x, scale_by: y, bounds: [20, 40], when_outside: draw}
  "yes": {method: random-regression, predictors: x, bounds: [0, 1], when_outside: draw}
variance: {replicates: 4}
estimates:
  - {statistic: total, of: [y, z, "yes"]}
