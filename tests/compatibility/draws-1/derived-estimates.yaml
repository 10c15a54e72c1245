stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
derive:
  half: {groups: 2, of: x, by: sex}
  third: {groups: 3, of: y, where: x > 8}
  typical: {statistic: quantile, of: y, at: 0.4, by: half}
  relative: y / typical
  rate: {statistic: poverty-rate, of: x, by: sex, line: {share: 0.8}}
impute:
  y: {method: hot-deck, classes: half}
variance: {replicates: 4}
estimates:
  - {statistic: mean, of: relative, by: third}
  - {statistic: total, of: [x, rate], by: half}
