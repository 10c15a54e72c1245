derive:
  wave: MOD(person, 3) + 1
  member: FLOOR(person / 3)
  last_y: {previous: y, per: member, values: completed}
waves: {column: wave}
stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: member, population: N3}
impute:
  y: {method: ratio, predictors: last_y, fallback: [{method: ratio, predictors: x}]}
variance: {method: linearised, replicates: 4, draws_version: 2, response_variance: independent}
estimates:
  - {statistic: mean, of: y, change: 1}
