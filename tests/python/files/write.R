# Writes the clean table of test_scan.py in the formats for which Python has no writer.
clean <- data.frame(
  county = c("01001", "01003", "12005", "02010"),
  name = c("Côte d'Or", 'The "Bay", north', NA, "São Tomé"),
  mean_income = c(1234.5, -0.125, NA, 1e-7),
  n = c(3, NA, 12000, 0)
)
haven::write_sas(clean, "clean.sas7bdat")
readODS::write_ods(clean, "clean.ods")
