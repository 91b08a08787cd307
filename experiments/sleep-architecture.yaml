title: Ablations of SPDTransNet on MASS SS3
remarks:
  - Each published row was tuned separately, and the best rows differ by less than the spread over folds.
task: {name: sleep, corpus: mass-ss3}
split: {folds: ../data/folds/mass_ss3.json}
scoring: {trim: 24, absent_class: zero}
seed: 42
models:
  21-epochs:
    name: spdtransnet-published
  13-epochs:
    name: spdtransnet-published
    features: {alpha: 6.2862}
    model: {context: 6, intra_layers: 6, pooled_tokens: 7, classifier_width: 2016}
    training: {learning_rate: 1.1680e-5, batch_size: 32}
  29-epochs:
    name: spdtransnet-published
    features: {alpha: 0.14630}
    model:
      {context: 14, side: 27, feedforward: 1128, intra_layers: 6, inter_layers: 6, inter_heads: 9, classifier_width: 253}
    training: {learning_rate: 8.6346e-5, batch_size: 16}
  zero-augmentation:
    name: spdtransnet-published
    features: {statistic: zeros, beta: 10, absolute_floor: 1.19e-7}
    model: {intra_layers: 6, intra_heads: 3, inter_layers: 5, inter_heads: 9, pooled_tokens: 5, classifier_width: 528}
    training: {learning_rate: 6.3277e-5, batch_size: 32}
  classic-attention:
    name: spdtransnet-published
    features: {alpha: 2.6921, beta: 10, absolute_floor: 1.19e-7}
    model: {attention: classic, intra_layers: 4, intra_heads: 3, inter_layers: 6}
    training: {learning_rate: 1.1071e-5, batch_size: 32}
published:
  21-epochs: {macro_f1: [0.8124, 0.0329], f1_N1: 0.6050}
  13-epochs: {macro_f1: [0.8106, 0.0349], f1_N1: 0.6039}
  29-epochs: {macro_f1: [0.8045, 0.0387], f1_N1: 0.5957}
  zero-augmentation: {macro_f1: [0.8058, 0.0386], f1_N1: 0.5909}
  classic-attention: {macro_f1: [0.8082, 0.0340], f1_N1: 0.6016}
