stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
derive:
  low: 10 * floor(x / 5) + 5
  high: low + 30
impute:
  y: {method: normal, predictors: x, bounds: [low, high], when_outside: draw}
  z: {method: pmm, predictors: y, bounds: [25, 35], when_outside: draw}
variance: {replicates: 4, imputations: 2}
estimates:
  - {statistic: mean, of: [y, z]}
