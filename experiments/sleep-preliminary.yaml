title: The forerunner of SPDTransNet on MASS SS3
remarks:
  - The sizes and the training recipe of this model are unpublished; those of SPDTransNet stand in.
task: {name: sleep, corpus: mass-ss3}
split: {folds: ../data/folds/mass_ss3.json}
scoring: {trim: 24, absent_class: zero}
seed: 42
models:
  preliminary:
    name: spdtransnet-preliminary
  null-covariances:
    name: spdtransnet-preliminary
    features: {null_covariances: true}
  no-augmentation:
    name: spdtransnet-preliminary
    features: {statistic: none}
published:
  preliminary: {macro_f1: [0.7978, 0.0456]}
  null-covariances: {macro_f1: [0.7739, 0.0582]}
  no-augmentation: {macro_f1: [0.7814, 0.0410]}
