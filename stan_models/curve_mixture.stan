// Hierarchical curves: mixture
//
// With probability pi the mean is b0 + b1 s(x), and otherwise b0 + b1 s(x) d(x), where
// s(x) = logistic((x - m1) / s1) and d(x) = 1 - b2 exp(-((x - m2) / s2)^2 / 2). The
// noise has sd sigma.
//
// Written by bayeskit. Passes applied: work shared by a level's rows done once.
functions {
  // Log density of independent draws from the mixture, up to a constant.
  real normal_mixture_lpdf(vector y, vector weight1, vector weight2, vector mu1,
      vector sigma1, vector mu2, vector sigma2) {
    vector[rows(y)] term1 = log(weight1) - log(sigma1)
        - 0.5 * square((y - mu1) ./ sigma1);
    vector[rows(y)] term2 = log(weight2) - log(sigma2)
        - 0.5 * square((y - mu2) ./ sigma2);
    return sum(log_sum_exp(term1, term2));
  }
}
data {
  int<lower=1> N;  // number of rows
  int<lower=1> N_group;  // levels of group
  array[N] int<lower=1, upper=N_group> group;  // level, counted from 1
  vector[N] x;  // predictor
  vector[9] mu_centre;  // default prior, from the data's scale
  vector<lower=0>[9] mu_scale;  // default prior, from the data's scale
  vector<lower=0>[9] tau_scale;  // default prior, from the data's scale
  vector[N] y;  // outcome
}
parameters {
  // population means; by coefficient: b0, b1, m1, log s1, logit b2, m2, log s2, logit
  // pi, log sigma
  vector[9] mu;
  // population sds; by coefficient: b0, b1, m1, log s1, logit b2, m2, log s2, logit pi,
  // log sigma
  vector<lower=0>[9] tau;
  // each group's coefficients; by group and coefficient: b0, b1, m1, log s1, logit b2,
  // m2, log s2, logit pi, log sigma
  matrix[N_group, 9] a;
}
model {
  // Priors
  mu ~ normal(mu_centre, mu_scale);
  tau ~ normal(0, tau_scale);
  for (k in 1:9) {
    a[:, k] ~ normal(mu[k], tau[k]);
  }

  // Likelihood
  vector[N_group] logit_pi = a[:, 8];
  vector[N_group] pi = inv_logit(logit_pi);
  vector[N_group] b0 = a[:, 1];
  vector[N_group] b1 = a[:, 2];
  vector[N_group] m1 = a[:, 3];
  vector[N_group] log_s1 = a[:, 4];
  vector[N] rise = b1[group] .* inv_logit((x - m1[group]) .* exp(-log_s1)[group]);
  vector[N] undipped = b0[group] + rise;
  vector[N_group] log_sigma = a[:, 9];
  vector[N] sigma_of_group = exp(log_sigma)[group];
  vector[N_group] logit_b2 = a[:, 5];
  vector[N_group] m2 = a[:, 6];
  vector[N_group] log_s2 = a[:, 7];
  vector[N] dip = inv_logit(logit_b2)[group]
      .* exp(square(x - m2[group]) .* (-0.5 * exp(-2 * log_s2))[group]);
  y ~ normal_mixture(pi[group], (1 - pi)[group], undipped, sigma_of_group, undipped
      - rise .* dip, sigma_of_group);
}
