derive:
  wave: MOD(person, 3) + 1
  member: FLOOR(person / 3)
  last_y: {previous: y, per: member, values: completed}
  first_status: {previous: status, per: member, lag: 2, values: completed}
waves: {column: wave}
stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: member, population: N3}
impute:
  status: {method: copy, from: first_status, fallback: [{method: hot-deck}]}
  y:
    method: nearest
    predictors: [last_y, x]
    fallback: [{method: random-regression, predictors: [x, status]}]
variance: {replicates: 4}
estimates:
  - {statistic: mean, of: y, change: 1}
