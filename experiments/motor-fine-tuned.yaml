title: Imagined left against right fist, fine-tuned per subject
remarks:
  - The folds are the study's, which leave out subjects 38, 88, 89, 92, 100 and 104.
  - Broadband scores can come from the eyes alone. Run --control eyes-only beside this.
task: {name: motor, corpus: eegmmidb, runs: [4, 8, 12]}
split: {folds: ../data/folds/eegmmidb_5fold.json, protocol: fine-tuned}
models:
  light:
    name: cnn-transformer
    features: &trials {span: [-1.0, 5.0], z_score: example, align: false, resample: null}
    model: {variant: light, kernel: 129}
    training: &published
      {mirror: false, learning_rate: 1.0e-3, weight_decay: 0.01,
       average: 0.9995, max_passes: 100, patience: 10, keep: best}
  base: {name: cnn-transformer, features: *trials, model: {variant: base, kernel: 129}, training: *published}
  medium: {name: cnn-transformer, features: *trials, model: {variant: medium, kernel: 129}, training: *published}
  spdtransnet: {}
published:
  light: {accuracy: 0.873}
  base: {accuracy: 0.86}
  medium: {accuracy: 0.862}
