# Rscript accuracy_benchmark.R TRAIN.csv NEW.csv FORMULA OUT.csv: a Poisson GAM's log intensities for the new rows.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(arguments[1], stringsAsFactors = TRUE)
new <- read.csv(arguments[2], stringsAsFactors = TRUE)
if ("female" %in% names(train)) {
  train$sex <- factor(train$female)
  new$sex <- factor(new$female)
}
model <- bam(as.formula(paste("events ~", arguments[3])), family = poisson, data = train,
             offset = log(train$exposure), discrete = TRUE)
write.csv(data.frame(log_intensity = predict(model, new, discrete = FALSE)), arguments[4], row.names = FALSE)
