title: Signal quality on eegmmidb, by the features given to the causal Transformer
remarks:
  - The published weights of the score are unknown, so the labels here are not the published ones.
task: {name: quality, corpus: eegmmidb}
split: {folds: 5}
seed: 600
models:
  raw8: &published
    name: causal-transformer
    features: {statistics: raw8, logarithm: false}
    model: {dropout: 0.1}
    training: {learning_rate: 3.0e-4, max_passes: 100}
  raw8-logarithms: {<<: *published, features: {statistics: raw8}}
  quality3: {<<: *published, features: {statistics: quality3, logarithm: false}}
  # Powers span too many orders of magnitude to be z-scored as they are.
  bandpower: {<<: *published, features: {statistics: bandpower}}
  bandpower-quality3: {<<: *published, features: {statistics: bandpower+quality3}}
published:
  raw8: {balanced_accuracy: 0.805, subject_balanced_accuracy: [0.906, 0.056], record_macro_f1: [0.840, 0.026]}
