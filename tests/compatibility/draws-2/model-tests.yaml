stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
impute:
  y: {method: hot-deck, classes: [sex]}
variance: {replicates: 12, draws_version: 2}
estimates:
  - {statistic: regression, of: y, predictors: [x, status], where: status IS NOT NULL, tests: [status, x]}
  - {statistic: logistic, of: answered, predictors: [x], tests: x, odds_ratios: true}
  - {statistic: covariance, of: y, with: x}
