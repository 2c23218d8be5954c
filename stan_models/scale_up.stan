// Network scale-up
//
// An answer is negative binomial, with mean degree * rate and variance omega times the
// mean. The rate is the group's share of the population.
//
// Written by bayeskit. Passes applied: the likelihood restated in totals.
functions {
  // Log probability of 95 or more, for a negative binomial of shape alpha whose variance
  // is omega times its mean. Summing the tail is exact when it is small, and one less the rest
  // when it is not. Each falls short otherwise, so the larger is right.
  real top_coded(real alpha, real omega) {
    vector[220] y = linspaced_vector(220, 1, 220);
    vector[220] log_p = cumulative_sum(log((alpha - 1 + y) ./ y) + log1m(inv(omega)))
        - alpha * log(omega);
    real rest = omega^(-alpha) + sum(exp(log_p[1:94]));
    return fmax(log_sum_exp(log_p[95:220]), log(fmax(1 - rest - 1e-12, 1e-300)));
  }
}
data {
  int<lower=1> N;  // number of rows
  int<lower=1> N_cell;  // size of cell
  int<lower=1> N_step;  // size of step
  int<lower=1> N_large;  // size of large
  int<lower=1> N_inexact;  // size of inexact
  int<lower=1> N_top;  // size of top
  real<lower=0> population;  // its size
  vector<lower=0>[3] known_size;  // 0 for a hidden group
  matrix[3, 1] is_hidden;  // 1 where the question is about the hidden group
  vector[N] row_positives;  // how many exact answers are above 0
  vector[N_cell] cell_positives;  // the same for each class and question, by question
  vector[3] question_total;  // the sum of the exact answers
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
  array[N_top] int<lower=1, upper=N> top_row;  // for top-coded answers: the respondent
  array[N_top] int<lower=1, upper=N_cell> top_cell;  // the cell
  vector[N_top] top_value;  // 1
  array[N_top] int<lower=1, upper=3> top_question;  // the question
}
transformed data {
  real log_population = log(population / 1000);
}
parameters {
  // of each hidden group; by group: homeless
  vector<lower=0, upper=population>[1] size;
  real log_degree_mean;  // mean of log degree
  real<lower=0> log_degree_sd;  // sd of log degree
  // one over the overdispersion; by question: teachers, priests, homeless
  vector<lower=0, upper=1>[3] inverse_omega;
  vector[N] log_reach;  // log of each respondent's expected total; by row
}
transformed parameters {
  // variance over mean, kept a hair above 1
  vector[3] omega = fmax(1 ./ inverse_omega, 1.000001);
  // the chance that an acquaintance is in each group
  vector[3] rate = (known_size + is_hidden * size) / population;
  real log_rate = log(sum(rate));
  vector[N] log_degree = log_reach - log_rate;
  vector[N] degree = exp(log_degree);  // how many people each knows
}
model {
  // Priors
  size ~ lognormal(log_population, 2.5);
  log_degree_mean ~ normal(5.5, 1);
  log_degree_sd ~ std_normal();
  inverse_omega ~ beta(4.5, 0.5);
  log_reach ~ normal(log_degree_mean + log_rate, log_degree_sd);

  // Likelihood
  vector[3] scaled_rate = rate ./ (omega - 1);
  // the negative binomial's shape at a degree of 1
  vector[N_cell] unit_shape = scaled_rate;
  // minus the log probability of a zero, at a degree of 1
  vector[3] decay = scaled_rate .* log(omega);
  // all that totals give
  target += dot_product(row_positives, log_degree)
      + dot_product(cell_positives, log(unit_shape))
      + dot_product(question_total, log1p(-1 ./ omega)) - sum(degree) * sum(decay);
  // the rest of the small answers
  target += log(degree[step_row] .* unit_shape[step_cell] + step_value);
  vector[N_large] degree_product = degree[large_row] .* unit_shape[large_cell];
  // and of the large ones
  target += lgamma(degree_product + large_value) - lgamma(degree_product + 1);
  // the totals took these for zeros
  target += dot_product(degree[inexact_row] .* decay[inexact_cell], inexact_value);
  vector[N_top] degree_product_2 = degree[top_row] .* unit_shape[top_cell];
  vector[N_top] omega_of_top_question = omega[top_question];
  vector[N_top] top_coded_degree;
  for (j in 1:N_top) {
    top_coded_degree[j] = top_coded(degree_product_2[j], omega_of_top_question[j]);
  }
  target += dot_product(top_coded_degree, top_value);  // top-coded answers
}
