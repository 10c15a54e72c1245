stages:
  - {id: psu, population: N1}
  - {id: ssu, population: N2}
  - {id: person, population: N3}
derive:
  large: x >= 20
weighting:
  - step: calibrate
    method: raking
    where: x < 45
    variance: x
    margins:
      - {by: [sex, large], of: x, frame: ../joined/frame.csv}
      - {where: x > 10, rows: [{total: 9500}]}
variance: {replicates: 8, seed: 5, rho: 0.3}
estimates:
  - {statistic: mean, of: p, by: sex}
  - {statistic: total, of: p}
