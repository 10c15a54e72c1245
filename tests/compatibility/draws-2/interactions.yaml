stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
weighting:
  - {step: nonresponse, response: answered, predictors: [x, sex], interactions: [[x, sex]]}
impute:
  z: {method: regression, predictors: [x]}
  y: {method: random-regression, predictors: [z, sex], interactions: [[z, sex]]}
variance: {replicates: 4, draws_version: 2}
estimates:
  - statistic: regression
    of: y
    predictors: [z, sex]
    interactions: [[z, sex]]
    reference: {sex: M}
