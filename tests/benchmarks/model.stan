// The doubly weighted mixed model, with a Poisson, Gaussian or binary response and svymix's priors.
// There is no loop over rows: the weighted log likelihood is one or two dot products.
data {
  int<lower=1> N;
  int<lower=1> P;                    // columns of X: the intercept, then standardised predictors
  int<lower=1> G;
  int<lower=1> Q;                    // effects per group: an intercept, then slopes
  int<lower=0, upper=1> gaussian;
  int<lower=0, upper=1> binary;
  int<lower=0, upper=1> centred;     // sample the effects themselves, not their z-scores
  vector[N] y;
  matrix[N, P] X;
  matrix[N, Q] Z;
  int<lower=1, upper=G> group[N];
  vector[N] w;                       // sums to N
  vector[G] group_w;                 // sums to G
  vector[P] prior_mean;
  vector[P] prior_sd;
}
transformed data {
  vector[N] wy = w .* y;
  vector[N] root_w = sqrt(w);
  vector[G] root_group_w = sqrt(group_w);
  vector[G] spread = inv(root_group_w);
}
parameters {
  vector[P] beta;
  vector<lower=0>[Q] tau;
  cholesky_factor_corr[Q] L;
  vector<lower=0>[gaussian] sigma;
  matrix[G, Q] z;
}
model {
  matrix[Q, Q] root = diag_pre_multiply(tau, L);
  matrix[G, Q] u;
  vector[N] eta;
  if (centred) {
    u = z;
    if (Q == 1) {
      target += -0.5 * dot_self(root_group_w .* col(z, 1)) / square(tau[1]);
    } else {
      target += -0.5 * dot_self(to_vector(mdivide_left_tri_low(root, diag_pre_multiply(root_group_w, z)')));
    }
    target += -G * sum(log(diagonal(root)));
  } else {
    if (Q == 1) {
      u[, 1] = tau[1] * (spread .* col(z, 1));
    } else {
      u = diag_pre_multiply(spread, z * root');
    }
    to_vector(z) ~ std_normal();
  }
  eta = X * beta + col(u, 1)[group];
  for (q in 2:Q) eta += col(Z, q) .* col(u, q)[group];
  if (gaussian) {
    target += -0.5 * dot_self(root_w .* (y - eta)) / square(sigma[1]) - N * log(sigma[1]);
    sigma ~ student_t(3, 0, 1);
  } else if (binary) {
    target += dot_product(wy, eta) - dot_product(w, log1p_exp(eta));
  } else {
    target += dot_product(wy, eta) - dot_product(w, exp(eta));
  }
  beta ~ normal(prior_mean, prior_sd);
  tau ~ student_t(3, 0, 1);
  if (Q > 1) L ~ lkj_corr_cholesky(2);
}
generated quantities {
  matrix[Q, Q] Sigma = multiply_lower_tri_self_transpose(diag_pre_multiply(tau, L));
}
