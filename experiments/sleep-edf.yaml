# An open corpus, which --download fetches, and models that a CPU can train.
title: Sleep staging on Sleep-EDF's cassette study
task: {name: sleep, corpus: sleep-edf-cassette}
split: {folds: 10}
models:
  spdtransnet: {}
  spdnet: {}
  fgmdm: {}
  tangent: {}
search:
  model: spdtransnet
  trials: 30
  space:
    training.learning_rate: {log: [3.0e-4, 1.0e-2]}
    features.alpha: {log: [0.1, 10]}
    model.context: [2, 3, 5, 10]
    model.side: [8, 12, 16]
