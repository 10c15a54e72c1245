stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
impute:
  y: {method: hot-deck, classes: [sex]}
variance: {replicates: 12, draws_version: 2}
estimates:
  - {title: Mean amount of women and men, name: amount, statistic: mean, of: y, by: sex}
  - {title: Twice the mean, name: twice, formula: 2 * amount}
