// Mixing matrix
//
// An answer is negative binomial, with mean degree * rate and variance omega times the
// mean. The rate sums, over classes of alter, their share of the network times the
// group's share of them.
//
// Written by bayeskit. Passes applied: the likelihood restated in totals.
data {
  int<lower=1> N;  // number of rows
  int<lower=1> N_cell;  // size of cell
  int<lower=1> N_step;  // size of step
  int<lower=1> N_large;  // size of large
  int<lower=1> N_inexact;  // size of inexact
  array[N] int<lower=1, upper=6> ego_class;  // each respondent's class
  matrix<lower=0, upper=1>[8, 20] share;  // each group's share of each class
  vector[N] row_positives;  // how many exact answers are above 0
  vector[N_cell] cell_positives;  // the same for each class and question, by question
  vector[20] question_total;  // the sum of the exact answers
  // for each t from 1 to y - 1 of each small answer y: the respondent
  array[N_step] int<lower=1, upper=N> step_row;
  array[N_step] int<lower=1, upper=N_cell> step_cell;  // the cell
  vector[N_step] step_value;  // t
  // for answers above 12: the respondent
  array[N_large] int<lower=1, upper=N> large_row;
  array[N_large] int<lower=1, upper=N_cell> large_cell;  // the cell
  vector[N_large] large_value;  // the answer
  // for missing or top-coded answers: the respondent
  array[N_inexact] int<lower=1, upper=N> inexact_row;
  array[N_inexact] int<lower=1, upper=N_cell> inexact_cell;  // the cell
  vector[N_inexact] inexact_value;  // 1
}
transformed data {
  vector[20] ones = rep_vector(1, 20);
  vector[8] ones_2 = rep_vector(1, 8);
}
parameters {
  // shares of each ego class's network; by ego: female 0-24, female 25-64, female 65+,
  // male 0-24, male 25-64, male 65+ and alter: female 0-20, female 21-40, female 41-60,
  // female 61+, male 0-20, male 21-40, male 41-60, male 61+
  array[6] simplex[8] mixing;
  real log_degree_mean;  // mean of log degree
  real<lower=0> log_degree_sd;  // sd of log degree
  // one over the overdispersion; by question
  vector<lower=0, upper=1>[20] inverse_omega;
  vector[N] log_reach;  // log of each respondent's expected total; by row
}
transformed parameters {
  // variance over mean, kept a hair above 1
  vector[20] omega = fmax(1 ./ inverse_omega, 1.000001);
  matrix[6, 8] mixing_matrix;
  for (j in 1:6) {
    mixing_matrix[j] = mixing[j]';
  }
  // the chance that an acquaintance is in each group
  matrix[6, 20] rate = mixing_matrix * share;
  vector[N] log_rate = log((rate * ones)[ego_class]);
  vector[N] log_degree = log_reach - log_rate;
  vector[N] degree = exp(log_degree);  // how many people each knows
}
model {
  // Priors
  mixing ~ dirichlet(ones_2);
  log_degree_mean ~ normal(5.5, 1);
  log_degree_sd ~ std_normal();
  inverse_omega ~ beta(4.5, 0.5);
  log_reach ~ normal(log_degree_mean + log_rate, log_degree_sd);

  // Likelihood
  matrix[6, 20] scaled_rate = rate ./ rep_matrix((omega - 1)', 6);
  // the negative binomial's shape at a degree of 1
  vector[N_cell] unit_shape = to_vector(scaled_rate);
  // minus the log probability of a zero, at a degree of 1
  matrix[6, 20] decay = scaled_rate .* rep_matrix(log(omega)', 6);
  // all that totals give
  target += dot_product(row_positives, log_degree)
      + dot_product(cell_positives, log(unit_shape))
      + dot_product(question_total, log1p(-1 ./ omega))
      - dot_product(degree, (decay * ones)[ego_class]);
  // the rest of the small answers
  target += log(degree[step_row] .* unit_shape[step_cell] + step_value);
  vector[N_large] degree_product = degree[large_row] .* unit_shape[large_cell];
  // and of the large ones
  target += lgamma(degree_product + large_value) - lgamma(degree_product + 1);
  // the totals took these for zeros
  target += dot_product(degree[inexact_row] .* to_vector(decay)[inexact_cell],
      inexact_value);
}
