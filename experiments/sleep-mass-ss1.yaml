title: Sleep staging on MASS SS1
remarks:
  - The settings of the published SPDTransNet+ row are unknown; those of SS3 stand in.
task: {name: sleep, corpus: mass-ss1}
split: {folds: ../data/folds/mass_ss1.json}
scoring: {trim: 24, absent_class: zero}
seed: 42
models:
  deepsleepnet: {features: {picks: [F4]}}
  iitnet: {features: {picks: [F4]}}
  sleepvgg16: {}
  spdtransnet-published:
    features: {alpha: 16.048, beta: 10.01, absolute_floor: 0.1}
    model: {inter_layers: 5, inter_heads: 9, classifier_width: 2016}
    training: {learning_rate: 2.8440e-5, batch_size: 32}
  spdtransnet-plus: {}
published:
  deepsleepnet: {macro_f1: [0.6849, 0.0612], f1_N3: 0.5347, f1_N1: 0.5081}
  iitnet: {macro_f1: [0.7082, 0.0609], f1_N3: 0.5640, f1_N1: 0.5229}
  sleepvgg16: {macro_f1: [0.7731, 0.0546], f1_N3: 0.6675, f1_N1: 0.6259}
  spdtransnet-published: {macro_f1: [0.7775, 0.0541], f1_N3: 0.6308, f1_N1: 0.6329}
  spdtransnet-plus: {macro_f1: [0.7080, 0.0825], f1_N3: 0.5481, f1_N1: 0.5493}
search:
  model: spdtransnet-published
  fold: 8
  trials: 50
  space:
    training.learning_rate: {log: [1.0e-6, 5.0e-4]}
    features.alpha: {log: [0.1, 1000]}
    features.beta features.absolute_floor: [[1, 1.19e-7], [10, 1.19e-7], [1.01, 0.01], [10.01, 0.1]]
    model.side model.feedforward: [[26, 1035], [27, 1128]]
    model.intra_layers: [4, 5, 6]
    model.inter_layers: [4, 5, 6]
    model.intra_heads: [3, 9]
    model.inter_heads: [3, 9]
    model.pooled_tokens: [1, 3, 5, 7, 10]
    model.classifier_width: [253, 528, 1035, 2016]
