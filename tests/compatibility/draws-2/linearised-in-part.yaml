stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
impute:
  y: {method: nearest, predictors: [x]}
  z: {method: hot-deck, classes: [sex]}
derive:
  half: {groups: 2, of: x}
variance: {method: linearised, replicates: 8, seed: 3, draws_version: 2}
estimates:
  - {statistic: mean, of: [x, y, z]}
  - {statistic: mean, of: p, by: half}
