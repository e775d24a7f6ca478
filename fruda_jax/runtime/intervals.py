"""The standard normal quantiles that give the half-width of an interval, in standard errors."""

Z_90 = 1.645  # for the range of an estimate or a prediction
Z_95 = 1.96  # for the confidence interval of a measured figure
