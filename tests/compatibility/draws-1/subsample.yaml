derive:
  drawn: MOD(psu + 2 * ssu, 4) > 0
stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
weighting:
  - {step: subsample, selected: drawn, per: ssu}
  - {step: subsample, selected: answered, strata: sex}
variance: {replicates: 4, rho: 0.5}
estimates:
  - {statistic: total, of: x, by: sex}
