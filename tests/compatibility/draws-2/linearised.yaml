stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
weighting:
  - {step: nonresponse, response: answered, classes: [sex]}
  - {step: calibrate, method: raking, margins: {by: sex, frame: ../joined/frame.csv}}
impute:
  y: {method: ratio, predictors: x}
  z: {method: regression, predictors: [y]}
derive:
  rest: y - z
variance: {method: linearised, replicates: 4, draws_version: 2, response_variance: independent}
estimates:
  - {statistic: total, of: y, by: sex, baseline: {sex: F}}
  - {statistic: mean, of: rest}
  - {statistic: regression, of: p, predictors: [x]}
  - {statistic: median, of: x}
  - {statistic: gini, of: x}
  - {statistic: poverty-rate, of: x}
