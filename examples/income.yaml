# A synthetic income survey: all persons of 12 households in each of 136 areas.
title: Income and living conditions (synthetic data)
input:
  join: [{file: income-households.csv, by: [region, area, household]}]
stages:
  - {strata: region, id: area, population: areas}
  - {id: household, population: households}
weighting:
  - step: calibrate
    method: raking
    totals:
      sex: {F: 665000, M: 645000}
      age_group: {00-15: 198000, 16-24: 92000, 25-44: 360000, 45-64: 312000, 65+: 348000}
    margins:
      - by: region
        per: household
        rows:
          - {region: Centre, total: 182000}
          - {region: East, total: 105000}
          - {region: North, total: 91000}
          - {region: South, total: 119000}
          - {region: West, total: 133000}
    constant_within: household
impute:
  employed:
    {method: hot-deck, classes: [age_group, sex], where: age BETWEEN 16 AND 64, otherwise: 0}
  wages: {method: hot-deck, classes: [region, sex], where: employed = 1, otherwise: 0}
  pension: {method: hot-deck, classes: [region], where: age >= 65, otherwise: 0}
  capital_income: {method: hot-deck, classes: [region], per: household}
derive:
  age_group: >-
    CASE WHEN age < 16 THEN '00-15' WHEN age < 25 THEN '16-24' WHEN age < 45 THEN '25-44'
    WHEN age < 65 THEN '45-64' ELSE '65+' END
  personal_income: {sum: wages + pension, per: household}
  scale: {sum: "CASE WHEN person = 1 THEN 1 WHEN age >= 14 THEN 0.5 ELSE 0.3 END", per: household}
  equivalised: (personal_income + capital_income) / scale
  income_class: >-
    CASE WHEN equivalised < 15000 THEN '1 low' WHEN equivalised < 35000 THEN '2 middle'
    ELSE '3 high' END
  decile: {groups: 10, of: equivalised}
publish: {rule: statcan}
estimates:
  - {statistic: poverty-rate, of: equivalised, by: [sex, region], margins: true,
     title: Persons at risk of poverty}
  - {statistic: proportion, of: income_class, by: age_group, margins: true,
     title: Income classes in each age group}
  - {statistic: mean, of: equivalised, by: decile}
  - {statistic: median, of: equivalised}
  - {statistic: poverty-gap, of: equivalised}
  - {statistic: gini, of: equivalised, by: region}
  - {statistic: mean, of: equivalised, by: employed, where: age BETWEEN 16 AND 64}
  - {statistic: mean, of: capital_income, per: household, by: region, margins: true}
  - {statistic: independence, of: employed, with: sex, where: age BETWEEN 16 AND 64}
  - {name: men, statistic: mean, of: wages, by: region, where: "employed = 1 AND sex = 'M'"}
  - {name: women, statistic: mean, of: wages, by: region, where: "employed = 1 AND sex = 'F'"}
  - {name: pay_gap, formula: (men - women) / men}
