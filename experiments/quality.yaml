# The study has two seeds: run it again with --seed 700.
title: Signal quality on eegmmidb
remarks:
  - The published weights of the score are unknown, so the labels here are not the published ones.
  - The published causal-transformer row is that of seed 600. Seed 700 gave subject balanced accuracy 0.884 ± 0.066 and record macro-F1 0.830 ± 0.046.
  - The sizes of the networks are our own.
task: {name: quality, corpus: eegmmidb}
split: {folds: 5}
seed: 600
models:
  causal-transformer:
    features: {logarithm: false}
    model: {dropout: 0.1}
    training: &published
      optimiser: adam
      learning_rate: 3.0e-4
      weight_decay: 1.0e-4
      max_passes: 100
      label_smoothing: 0.05
      balance: none
      class_weights: {fair: 1.5}
  logistic: {features: {logarithm: false}}
  simplecnn: {training: *published}
  eegnet:
    model: {filters: 8, kernel: 0.4, first_dropout: 0.25, second_dropout: 0.25}
    training: *published
  shallowconvnet:
    model: {filters: 40, kernel: 0.1, pool: 0.3, stride: 0.06, dropout: 0.5}
    training: *published
  csp: {}
  spdtransnet: {training: *published}
published:
  causal-transformer:
    {balanced_accuracy: 0.805, subject_balanced_accuracy: [0.906, 0.056], record_macro_f1: [0.840, 0.026]}
  simplecnn: {subject_balanced_accuracy: [0.757, 0.089], record_macro_f1: [0.735, 0.054]}
  eegnet: {subject_balanced_accuracy: [0.706, 0.070], record_macro_f1: [0.697, 0.043]}
  shallowconvnet: {subject_balanced_accuracy: [0.557, 0.098], record_macro_f1: [0.542, 0.068]}
  csp: {subject_balanced_accuracy: [0.503, 0.072], record_macro_f1: [0.370, 0.070]}
