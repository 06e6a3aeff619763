# Person-years and deaths by survival::pyears, from stays that are already cut at the moves.
# Rscript exposure_benchmark.R stays.csv cells.csv writes the cells and prints the CPU seconds of pyears alone.
library(survival)
paths <- commandArgs(trailingOnly = TRUE)
stays <- read.csv(paths[1], colClasses = c("factor", rep("numeric", 4), rep("factor", 3)))
ages <- 60:115
years <- 1995:2030
seconds <- system.time(
  found <- pyears(
    Surv(length, died) ~ state + tcut(age, ages, head(ages, -1)) + tcut(year, years, head(years, -1)) +
      urban + married + smokes,
    stays, scale = 1, data.frame = TRUE
  )
)
write.csv(found$data, paths[2], row.names = FALSE)
cat(seconds[["user.self"]] + seconds[["sys.self"]])
