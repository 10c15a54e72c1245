stages:
  - {id: [psu, ssu, person]}
weight: x
impute:
  y: {method: normal, predictors: z, fit_weights: predictor}
  z: {method: normal, predictors: x}
variance: {method: unscaled-bootstrap, replicates: 4, imputations: 5}
estimates:
  - {statistic: mean, of: [y, z]}
