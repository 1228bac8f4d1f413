# Writes results.json, from lme4, mgcv and MASS. Run it from the root of the repository.
library(lme4)
library(mgcv)
library(MASS)

data <- read.csv("data/households.csv")
data$area <- factor(data$district)
tight <- list(maxfun = 1e5, rhoend = 1e-10)
results <- list()

of_mixed <- function(fit) {
  list(coefficients = fixef(fit), std_errors = sqrt(diag(as.matrix(vcov(fit)))),
       parameters = as.data.frame(VarCorr(fit), order = "lower.tri")$vcov,
       log_likelihood = as.numeric(logLik(fit)))
}
control <- glmerControl("bobyqa", optCtrl = tight, tolPwrss = 1e-12)
results$binomial <- of_mixed(glmer(cbind(pmin(rooms, members) - 1, members - pmin(rooms, members) + 1) ~
  urban + rent + (1 | area), data, binomial, control, nAGQ = 15))
results$poisson <- of_mixed(glmer(round(spending / 20) ~ urban + rooms + offset(log(members)) + (1 | area),
  data, poisson, control, nAGQ = 15))
for (method in c("reml", "ml")) {
  results[[method]] <- of_mixed(lmer(rent ~ rooms + members + urban + (rooms | area), data,
    REML = method == "reml", control = lmerControl("bobyqa", optCtrl = tight)))
}

data$curved <- data$rent + 6 * sin(data$spending / 12)
knots <- quantile(unique(data$spending), (1:8) / 9)
data$lines <- outer(data$spending, knots, function(x, knot) pmax(x - knot, 0))
spline <- gam(curved ~ spending + rooms + lines + s(area, bs = "re"), data = data, method = "REML",
  paraPen = list(lines = list(diag(8))), control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-10)))
results$spline <- list(
  coefficients = coef(spline)[1:3],
  parameters = c(spline$sig2 / spline$sp[2], spline$sig2 / spline$sp[1], spline$sig2),
  means = tapply(fitted(spline), data$area, mean))

median <- rlm(income ~ rooms + members, data, k = 1.345, acc = 1e-12, maxit = 500)
results$median <- list(coefficients = coef(median), parameters = median$s)

entry <- function(name, text) sprintf('"%s": %s', name, text)
numbers <- function(values) sprintf("[%s]", paste(signif(values, 10), collapse = ", "))
object <- function(items, of, gap) sprintf("{%s}", paste(entry(names(items), sapply(items, of)), collapse = gap))
writeLines(object(results, function(case) object(case, numbers, ", "), ",\n"), "tests/reference/family/results.json")
