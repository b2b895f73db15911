// Stan's functions for hidden Markov models, which stanli lacks (Rabiner, 1989). Each has Stan's name after
// ububu_, and Stan's arguments: log densities [state, time], transitions [from, to], and the first state's law.
functions {
  // The probability of each state at each time, given the observations up to that time.
  matrix ububu_hmm_filtered(matrix log_omega, matrix move, vector first) {
    matrix[rows(log_omega), cols(log_omega)] filtered;
    vector[rows(first)] ahead = first;
    for (t in 1:cols(log_omega)) {
      vector[rows(first)] joint = ahead .* exp(log_omega[:, t] - max(log_omega[:, t]));
      filtered[:, t] = joint / sum(joint);
      ahead = move' * joint / sum(joint);
    }
    return filtered;
  }
  real ububu_hmm_marginal(matrix log_omega, matrix move, vector first) {
    real total = 0;
    vector[rows(first)] ahead = first;
    for (t in 1:cols(log_omega)) {
      real largest = max(log_omega[:, t]);
      vector[rows(first)] joint = ahead .* exp(log_omega[:, t] - largest);
      total += largest + log(sum(joint));
      ahead = move' * joint / sum(joint);
    }
    return total;
  }
  matrix ububu_hmm_hidden_state_prob(matrix log_omega, matrix move, vector first) {
    matrix[rows(log_omega), cols(log_omega)] states = ububu_hmm_filtered(log_omega, move, first);
    for (back in 1:(cols(log_omega) - 1)) {
      int t = cols(log_omega) - back;
      vector[rows(first)] ahead = move' * states[:, t] + 1e-300;
      states[:, t] = states[:, t] .* (move * (states[:, t + 1] ./ ahead));
    }
    return states;
  }
  array[] int ububu_hmm_latent_rng(matrix log_omega, matrix move, vector first) {
    matrix[rows(log_omega), cols(log_omega)] filtered = ububu_hmm_filtered(log_omega, move, first);
    array[cols(log_omega)] int path;
    vector[rows(first)] later = rep_vector(1, rows(first));
    for (back in 0:(cols(log_omega) - 1)) {
      int t = cols(log_omega) - back;
      path[t] = categorical_rng(filtered[:, t] .* later / dot_product(filtered[:, t], later));
      later = move[:, path[t]];
    }
    return path;
  }
}
