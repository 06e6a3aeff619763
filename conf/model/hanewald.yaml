# age-time GLM, with its terms chosen by BIC in each stratum
name: hanewald
strata: null  # by default the first two covariates that have levels
scale_by_dispersion: null
