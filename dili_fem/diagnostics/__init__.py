"""ESS, R-hat, the verdict and its warnings: functions of stored draws."""
