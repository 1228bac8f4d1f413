# Writes the cases design_*.json from R's packages survey and jsonlite. Run it from the project root.
suppressMessages(library(survey))
rows <- read.csv("data/multistage.csv")
replicates <- paste0("rep", 1:8)
by <- c("a", "b", "c")

step <- function(call, ...) list(call = call, kwargs = list(...))
write_case <- function(name, about, design, steps, figures, key = "domain", tolerance = 1e-8) {
  first <- list(call = "Survey", args = list("multistage.csv"), kwargs = c(weight = "weight", design))
  case <- list(
    about = about, source = paste("R survey", packageVersion("survey")), steps = c(list(first), steps),
    tolerance = list(default = tolerance), key = as.list(key), rows = lapply(figures, function(x) I(unname(x)))
  )
  path <- sprintf("tests/reference/design_%s.json", name)
  jsonlite::write_json(case, path, auto_unbox = TRUE, digits = I(12))
}
means <- function(design, statistic = svymean) {
  result <- svyby(~y, ~domain, design, statistic)
  list(domain = by, estimate = coef(result), mse = SE(result)^2)
}
mean_step <- list(step("mean", y = "y", by = "domain"))

two <- svydesign(~ psu + ssu, strata = ~stratum, weights = ~weight, fpc = ~ psus + ssus, data = rows, nest = TRUE)
ours <- list(strata = "stratum", cluster = c("psu", "ssu"), fpc = c("psus", "ssus"))
parts <- lapply(by, function(name) subset(two, domain == name))
limits <- sapply(parts, function(part) confint(svymean(~y, part), df = degf(part)))
effects <- sapply(parts, function(part) deff(svymean(~y, part, deff = TRUE)))
write_case("two_stages", "Stratified, with repeating cluster codes: intervals and design effects.", ours, mean_step,
  c(means(two), list(lower = limits[1, ], upper = limits[2, ], df = sapply(parts, degf), design_effect = effects)))

shares <- svyby(~sex, ~domain, two, svymean)
write_case("proportions", "The shares of a column's levels.", ours, list(step("proportion", y = "sex", by = "domain")),
  list(domain = rep(by, 2), category = rep(c("f", "m"), each = 3), estimate = coef(shares), mse = unlist(SE(shares))^2),
  key = c("domain", "category"))

medians <- sapply(parts, function(part) svyquantile(~y, part, 0.5, qrule = "math")$y)
write_case("woodruff", "Medians with Woodruff's intervals.", ours, list(step("quantile", y = "y", q = 0.5, by = "domain")),
  list(domain = by, estimate = medians[1, ], lower = medians[2, ], upper = medians[3, ], mse = medians[4, ]^2))

# Means, since survey before 4.3 centres the totals of such a stratum wrongly under "adjust".
thin <- svydesign(~psu, strata = ~thin_stratum, weights = ~weight, data = rows, nest = TRUE)
for (choice in c("certainty", "adjust", "average")) {
  options(survey.lonely.psu = choice)
  write_case(choice, "A stratum with one cluster.", list(strata = "thin_stratum", cluster = "psu", single_cluster = choice),
    mean_step, means(thin))
}

replicated <- function(...) svrepdesign(weights = ~weight, repweights = rows[replicates], data = rows, mse = TRUE, ...)
scales <- rep(c(1 / 2, 2 / 3), 4)
for (case in list(
  list("brr", replicated(type = "BRR")),
  list("fay", replicated(type = "Fay", rho = 0.3), rho = 0.3),
  list("bootstrap", replicated(type = "bootstrap")),
  list("sdr", replicated(type = "successive-difference")),
  list("jkn", replicated(type = "JKn", scale = 1, rscales = scales), replicate_scale = scales)
)) {
  write_case(case[[1]], "Totals from replicate weights.", c(list(replicates = replicates, replicate_method = case[[1]]), case[-(1:2)]),
    list(step("total", y = "y", by = "domain")), means(case[[2]], svytotal))
}

totals <- list(sex = list(f = 600, m = 550), x = 5800)
population <- c(1150, 550, 5800)
write_case("calibrated_two_stages", "Raking under a design of two stages.", ours,
  c(list(step("calibrate", totals = totals, method = "raking")), mean_step),
  means(calibrate(two, ~ sex + x, population, calfun = "raking", epsilon = 1e-13)))
write_case("calibrated_replicates", "Every replicate is calibrated too.", list(replicates = replicates, replicate_method = "brr"),
  c(list(step("calibrate", totals = totals)), mean_step),
  means(calibrate(replicated(type = "BRR"), ~ sex + x, population, compress = FALSE)))
write_case("post_stratified", "Post-stratification.", ours, c(list(step("calibrate", totals = totals["sex"])), mean_step),
  means(postStratify(two, ~sex, data.frame(sex = c("f", "m"), Freq = c(600, 550)))))
