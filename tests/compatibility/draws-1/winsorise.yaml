stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
derive:
  limit: 30 * x
  treated: {winsorise: y, predictor: x, classes: sex, l_value: 500}
  about_mean: {winsorise: x, l_value: limit}
impute:
  y: {method: ratio, predictors: x}
variance: {replicates: 4}
estimates:
  - {statistic: total, of: [treated, about_mean]}
