stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
impute:
  status: {method: logistic, predictors: [y, x], classes: [sex], iterations: 2}
  y: {method: normal, predictors: [x, status], iterations: 2}
variance: {replicates: 4, imputations: 2, draws_version: 2}
estimates:
  - {statistic: proportion, of: status}
  - {statistic: mean, of: y, by: status}
