title: Orders of enrichment on MASS SS3
remarks:
  - Each published row was tuned separately, and the best rows differ by less than the spread over folds.
task: {name: sleep, corpus: mass-ss3}
split: {folds: ../data/folds/mass_ss3.json}
scoring: {trim: 24, absent_class: zero}
seed: 42
models:
  mixed:
    name: spdtransnet-published
  euclidean:
    name: spdtransnet-published
    features: {whitening: euclid, alpha: 665.49}
    model: {inter_layers: 5, inter_heads: 9, pooled_tokens: 3, classifier_width: 253}
    training: {learning_rate: 3.4218e-5, batch_size: 32}
  naive:
    name: spdtransnet-published
    features: {order: naive, alpha: 17.631, beta: 10, absolute_floor: 1.19e-7}
    model: {side: 27, feedforward: 1128, intra_layers: 6, inter_layers: 6, pooled_tokens: 3, classifier_width: 528}
    training: {learning_rate: 5.7887e-5, batch_size: 32}
  inverse:
    name: spdtransnet-published
    features: {order: inverse, alpha: 460.26, beta: 1, absolute_floor: 1.19e-7}
    model: {intra_heads: 3, inter_layers: 5, pooled_tokens: 7, classifier_width: 253}
    training: {learning_rate: 8.5577e-5, batch_size: 32}
published:
  mixed: {macro_f1: [0.8124, 0.0329], f1_N1: 0.6050}
  euclidean: {macro_f1: [0.7946, 0.0306], f1_N1: 0.5740}
  naive: {macro_f1: [0.7966, 0.0368], f1_N1: 0.5647}
  inverse: {macro_f1: [0.8097, 0.0306], f1_N1: 0.5921}
