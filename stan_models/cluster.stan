// Star cluster
//
// Log ages are normal, and masses given age are Pareto up to the heaviest star of that
// age. Both are summed out over a grid of magnitudes: single and binary hold the share
// of stars in each cell, for each bin of age.
//
// Written by bayeskit. Passes applied: stars summed by tiles.
functions {
  // The log likelihood of all the stars. Each one's density as a member is a sum over the cells near its tile.
  real tiled_stars(vector weight, matrix coefficient, vector stray, data matrix feature,
      array[] int star_end, array[] int pair_end) {
    real total = 0;
    for (t in 2:size(star_end)) {
      int a = star_end[t - 1] + 1;
      int b = star_end[t];
      int c = pair_end[t - 1] + 1;
      int d = pair_end[t];
      total += sum(log(exp(coefficient[a:b] * feature[:, c:d]) * weight[c:d]
          + stray[a:b]));
    }
    return total;
  }
}
data {
  int<lower=1> N_age;  // size of age
  int<lower=1> N_level;  // size of level
  int<lower=1> N_star;  // size of star
  int<lower=1> N_near;  // size of near
  int<lower=1> N_pair;  // size of pair
  int<lower=1> N_end;  // size of end
  vector[N_age] age;  // of each bin
  vector[2] low;  // end of the field stars' range
  vector[2] high;  // end of the field stars' range
  vector[N_level] level;  // of the first band
  matrix[N_level, N_age] level_single;  // the share of single stars
  matrix[N_level, N_age] level_binary;  // the share of binary stars
  matrix[N_star, 2] star_photometry;  // the stars, tile by tile; 0 where not measured
  matrix[N_star, 2] star_error;  // 0 where not measured
  matrix[N_star, 2] seen;  // 1 or 0
  matrix[N_near, N_age] near_single;  // the share of single stars
  matrix[N_near, N_age] near_binary;  // the share of binary stars
  matrix[6, N_pair] feature;  // of each tile's cells
  array[N_pair] int<lower=1, upper=N_near> pair_cell;  // which those cells are
  array[N_end] int star_end;  // 0, then where each tile ends
  array[N_end] int pair_end;  // 0, then where each tile ends
}
transformed data {
  vector[2] constants = [1, 0]';
  vector[2] constants_2 = [1, 0.33699999999999997]';
  real floor = 0.05;  // added to each error in quadrature
  real blur = square(floor) - 0.0006250000000000001;  // less the grid's own variance
  real sqrt_blur = sqrt(blur);
  vector[N_star] seen_V = seen[:, 1];
  vector[N_star] star_error_V = star_error[:, 1];
  vector[N_star] L11 = sqrt(square(star_error_V) + (1 - seen_V) + blur * seen_V);
  vector[N_star] T11 = seen_V ./ L11;
  vector[N_star] star_photometry_V = star_photometry[:, 1];
  vector[N_star] log_L11 = log(L11);
  vector[N_star] star_error_B_V = star_error[:, 2];
  vector[N_star] star_error_product = star_error_B_V .* star_error_V;
  vector[N_star] seen_B_V = seen[:, 2];
  vector[N_star] star_error_sum = square(star_error_B_V) + (1 - seen_B_V)
      + blur * seen_B_V;
  vector[N_star] star_photometry_B_V = star_photometry[:, 2];
  vector[N_star] seen_product = 0.9189385332046727 * (seen_V + seen_B_V);
  vector[N_star] t11_product = T11 .* T11;
  vector[N_star] exp_seen = exp(-(seen * log(high - low)));
}
parameters {
  real<lower=0> age_variance;  // of log10 age
  real mu_age;  // mean log10 age
  // the distance modulus
  real<lower=7.67094732685081, upper=8.329052673149192> modulus;
  real<lower=0, upper=1> extinction;  // in V
  real<lower=0, upper=1> binaries;  // their share of members
  real<lower=0, upper=1> field;  // the share of stars that are not members
  corr_matrix[2] correlation;  // of the errors; by band: V, B-V
}
transformed parameters {
  real sigma_age = sqrt(age_variance);
}
model {
  // Priors
  age_variance ~ inv_gamma(2, 0.02);
  mu_age ~ normal(8.5, sigma_age * 2.5);
  modulus ~ normal(8, 0.1);
  extinction ~ uniform(0, 1);
  binaries ~ beta(2, 6);
  field ~ beta(1, 9);
  correlation ~ lkj_corr(1);

  // Likelihood
  real binaries_difference = 1 - binaries;
  vector[2] shift = modulus * constants + extinction * constants_2;
  vector[N_age] age_share = softmax(-0.5 * square((age - mu_age) / sigma_age));
  // the share within the limit
  real catalogued = dot_product(Phi((13 - shift[1] - level) / sqrt_blur),
      level_single * (binaries_difference * age_share)
      + level_binary * (binaries * age_share));
  real field_ratio = (1 - field) / catalogued;
  vector[N_near] weight = near_single * (binaries_difference * field_ratio * age_share)
      + near_binary * (binaries * field_ratio * age_share);
  vector[N_star] star_photometry_difference = star_photometry_V - shift[1];
  vector[N_star] z1 = T11 .* star_photometry_difference;
  vector[N_star] L21 = star_error_product * correlation[2, 1] ./ L11;
  vector[N_star] L22 = sqrt(star_error_sum - L21 .* L21);
  vector[N_star] T21 = -(L21 .* T11) ./ L22;
  vector[N_star] T22 = seen_B_V ./ L22;
  vector[N_star] z2 = T21 .* star_photometry_difference
      + T22 .* (star_photometry_B_V - shift[2]);
  matrix[N_star, 6] coefficient = [(-(0.5 * square(z1) + log_L11
      + (0.5 * square(z2) + log(L22))) - seen_product)', (T11 .* z1 + T21 .* z2)',
      (T22 .* z2)', (t11_product + T21 .* T21)', (T21 .* T22)', (T22 .* T22)']';
  vector[N_star] stray = field * exp_seen + 1e-300;
  target += tiled_stars(weight[pair_cell], coefficient, stray, feature, star_end,
      pair_end);
}
