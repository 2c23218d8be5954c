// Hierarchical curves: linear
//
// The mean is b0 + b1 x. The noise has sd sigma.
//
// Written by bayeskit. Passes applied: work shared by a level's rows done once.
data {
  int<lower=1> N;  // number of rows
  int<lower=1> N_group;  // levels of group
  array[N] int<lower=1, upper=N_group> group;  // level, counted from 1
  vector[N] x;  // predictor
  vector[3] mu_centre;  // default prior, from the data's scale
  vector<lower=0>[3] mu_scale;  // default prior, from the data's scale
  vector<lower=0>[3] tau_scale;  // default prior, from the data's scale
  vector[N] y;  // outcome
}
parameters {
  vector[3] mu;  // population means; by coefficient: b0, b1, log sigma
  vector<lower=0>[3] tau;  // population sds; by coefficient: b0, b1, log sigma
  // each group's coefficients; by group and coefficient: b0, b1, log sigma
  matrix[N_group, 3] a;
}
model {
  // Priors
  mu ~ normal(mu_centre, mu_scale);
  tau ~ normal(0, tau_scale);
  for (k in 1:3) {
    a[:, k] ~ normal(mu[k], tau[k]);
  }

  // Likelihood
  vector[N_group] b0 = a[:, 1];
  vector[N_group] b1 = a[:, 2];
  vector[N_group] log_sigma = a[:, 3];
  y ~ normal(b0[group] + b1[group] .* x, exp(log_sigma)[group]);
}
