// The baseline: the flat wCDM model as Sahai's chapter 3 states it, with three true values
// and one RK45 solve for each supernova.
functions {
  vector rate(real t, vector so_far, real Omega_m, real w, real z) {
    real a = 1 + z * t;
    return [z / sqrt(Omega_m * a^3 + (1 - Omega_m) * a^(3 + 3 * w))]';
  }
}
data {
  int N;
  vector[N] z_cmb, z_hel;
  array[N] vector[3] measured;
  array[N] matrix[3, 3] L;
}
parameters {
  real<lower=0> Omega_m, sigma_res, x1_sd, c_sd;
  real<upper=0> w;
  real alpha, beta, M0, x1_mean, c_mean;
  vector[N] M, x1, c;
}
model {
  Omega_m ~ std_normal();
  w ~ normal(-1, 1);
  alpha ~ normal(0.5, 0.5);
  beta ~ normal(2, 2);
  M0 ~ normal(-19.3, 2);
  sigma_res ~ std_normal();
  x1_mean ~ std_normal();
  c_mean ~ std_normal();
  x1_sd ~ lognormal(-1.5, 2.5);
  c_sd ~ lognormal(-1.5, 2.5);
  M ~ normal(M0, sigma_res);
  x1 ~ normal(x1_mean, x1_sd);
  c ~ normal(c_mean, c_sd);
  for (n in 1:N) {
    real distance = ode_rk45(rate, [0]', 0, {1.0}, Omega_m, w, z_cmb[n])[1, 1];
    real mu = 25 + 5 * log10(299792.458 / 67.8 * (1 + z_hel[n]) * distance);
    measured[n] ~ multi_normal_cholesky([mu + M[n] - alpha * x1[n] + beta * c[n], x1[n], c[n]]', L[n]);
  }
}
