// Hierarchical curves: sigmoid
//
// The mean is b0 + b1 s(x), where s(x) = logistic((x - m1) / s1). The noise has sd
// sigma.
//
// Written by bayeskit. Passes applied: work shared by a level's rows done once.
data {
  int<lower=1> N;  // number of rows
  int<lower=1> N_group;  // levels of group
  array[N] int<lower=1, upper=N_group> group;  // level, counted from 1
  vector[N] x;  // predictor
  vector[5] mu_centre;  // default prior, from the data's scale
  vector<lower=0>[5] mu_scale;  // default prior, from the data's scale
  vector<lower=0>[5] tau_scale;  // default prior, from the data's scale
  vector[N] y;  // outcome
}
parameters {
  vector[5] mu;  // population means; by coefficient: b0, b1, m1, log s1, log sigma
  // population sds; by coefficient: b0, b1, m1, log s1, log sigma
  vector<lower=0>[5] tau;
  // each group's coefficients; by group and coefficient: b0, b1, m1, log s1, log sigma
  matrix[N_group, 5] a;
}
model {
  // Priors
  mu ~ normal(mu_centre, mu_scale);
  tau ~ normal(0, tau_scale);
  for (k in 1:5) {
    a[:, k] ~ normal(mu[k], tau[k]);
  }

  // Likelihood
  vector[N_group] b0 = a[:, 1];
  vector[N_group] b1 = a[:, 2];
  vector[N_group] m1 = a[:, 3];
  vector[N_group] log_s1 = a[:, 4];
  vector[N] rise = b1[group] .* inv_logit((x - m1[group]) .* exp(-log_s1)[group]);
  vector[N_group] log_sigma = a[:, 5];
  y ~ normal(b0[group] + rise, exp(log_sigma)[group]);
}
