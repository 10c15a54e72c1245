# A synthetic monthly panel of firms. Large firms are all taken, and amounts are in thousands.
title: Monthly turnover and costs (synthetic data)
input:
  join: [{file: monthly-register.csv, by: [firm]}]
waves: {column: month}
stages:
  - {strata: [industry, size_class], id: firm, population: firms}
weighting:
  - step: calibrate  # a ratio estimator in each cell that is not taken whole
    where: size_class <> 'large'
    variance: vat_turnover
    margins:
      - {by: [industry, size_class], of: vat_turnover, frame: monthly-register.csv}
impute:
  turnover:
    method: ratio
    predictors: [last_turnover]
    classes: [industry]
    fallback:  # the first month has no month before it
      - {method: ratio, predictors: [vat_turnover], classes: [industry]}
  costs: {method: ratio, predictors: [turnover], classes: [industry]}
  wages: {method: ratio, predictors: [costs], classes: [industry]}
  goods: {method: ratio, predictors: [costs], classes: [industry]}
  other_costs: {method: ratio, predictors: [costs], classes: [industry]}
prorate:
  - {parts: [wages, goods, other_costs], total: costs}
derive:
  last_turnover: {previous: turnover, per: firm, values: completed}
  treated_turnover:
    {winsorise: turnover, predictor: vat_turnover, classes: [industry, size_class], l_value: 15000}
variance: {response_variance: independent, draws_version: 2}
estimates:
  - {statistic: total, of: [turnover, treated_turnover], change: 1, as: percent}
  - {statistic: total, of: [costs, wages, goods, other_costs]}
  - {statistic: total, of: treated_turnover, by: industry}
