title: Four imagined movements
remarks:
  - The folds are the study's, which leave out subjects 38, 88, 89, 92, 100 and 104.
  - Broadband scores can come from the eyes alone. Run --control eyes-only beside this.
task: {name: motor, corpus: eegmmidb, runs: [4, 6, 8, 10, 12, 14]}
split: {folds: ../data/folds/eegmmidb_5fold.json}
models:
  eegnet:
    features: {span: [-1.0, 5.0], z_score: example, align: false, resample: null}
    model: {filters: 24}
    training:
      mirror: false
      optimiser: adam
      learning_rate: 1.0e-2
      weight_decay: 0.0
      gradient_clip: null
      schedule: restarts
      warmup: 0.0
      batch_size: 64
      max_passes: 100
      patience: 10
      keep: best
      class_weights: {fists: 1.25, feet: 1.05}
      test_shifts: [0.0, -0.025, 0.025, -0.05, 0.05, -0.075, 0.075]
  spdtransnet: {}
published:
  eegnet: {accuracy: 0.485}
