stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
derive:
  whole: 30 + 3 * x
impute:
  y: {method: ratio, predictors: whole, classes: sex}
  z: {method: random-regression, predictors: whole}
prorate:
  - {parts: [y, z], total: whole}
variance: {replicates: 4, response_variance: independent}
estimates:
  - {statistic: total, of: [y, z]}
