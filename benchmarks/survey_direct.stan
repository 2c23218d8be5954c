// The baseline: the spline age kernel, with a loop over respondents and groups.
data {
  int N, K;
  array[N, K] int y;
  vector[N] age;
  array[N] int gender;
  matrix[N, 13] basis;
  matrix[K, 2] profile_mean, profile_sd, profile_total;
  real mean_age;
}
parameters {
  array[2] simplex[2] gender_mixing;
  matrix<lower=0>[2, 2] bandwidth;
  real<lower=0> spline_sd, log_degree_sd;
  matrix[13, 4] spline_z;
  real log_degree_mean, female_effect, log_age_curvature;
  vector<lower=0, upper=1>[K] inverse_omega;
  vector[N] log_degree;
}
model {
  to_vector(bandwidth) ~ lognormal(log(15), 0.5);
  spline_sd ~ normal(0, 0.3);
  to_vector(spline_z) ~ std_normal();
  log_degree_mean ~ normal(6, 1);
  female_effect ~ std_normal();
  log_age_curvature ~ normal(-3, 1);
  log_degree_sd ~ lognormal(-0.7, 0.1);
  inverse_omega ~ beta(4.5, 0.5);
  vector[K] beta = inverse_omega ./ (1 - inverse_omega);
  for (n in 1:N) {
    int e = gender[n];
    log_degree[n] ~ normal(log_degree_mean + female_effect * (e == 1)
        - exp(log_age_curvature) * square(age[n] / mean_age - 1), log_degree_sd);
    vector[2] width;
    for (g in 1:2) {
      width[g] = bandwidth[e, g] * exp(spline_sd * basis[n] * spline_z[:, 2 * e + g - 2]);
    }
    for (k in 1:K) {
      real rate = 0;
      for (g in 1:2) {
        if (profile_total[k, g] > 0) {
          real variance = square(width[g]) + square(profile_sd[k, g]);
          rate += gender_mixing[e, g] * profile_total[k, g]
              * exp(-square(age[n] - profile_mean[k, g]) / (2 * variance)) / sqrt(2 * pi() * variance);
        }
      }
      y[n, k] ~ neg_binomial(exp(log_degree[n]) * rate * beta[k], beta[k]);
    }
  }
}
