title: Seizure detection on CHB-MIT
remarks:
  - The study did not use the whole corpus. Its LSTM had 8,000 segments of 3 patients, and its Conformer 9 patients (1, 2, 3, 5, 6, 7, 8, 23, 24).
  - The published Conformer only ever predicted "no seizure", at 99 % accuracy.
  - The folds, the scaling of the signal, the number of passes and the focal exponent are this project's, so the comparison with the published figures is loose.
task: {name: seizure, corpus: chbmit}
split: {folds: 5}
models:
  conformer:
    features: &every-sample {resample: null, compress: false}
    model: {layers: 6}
    training:
      focal: 2.0
      balance: undersample
      undersample: 10
      recombine: 10
      piece: 20
      label_smoothing: 0.0
  conv-lstm:
    features: *every-sample
    model: {hidden: 128}
    training:
      balance: none
      recombine: 1
      label_smoothing: 0.0
      focal: 2.0
      learning_rate: 1.0e-3
      weight_decay: 0.0
      weight_decays: {output: 1.0e-3}
  conformer-preset: {name: conformer}
  conv-lstm-preset: {name: conv-lstm}
  spdtransnet: {}
  spdnet: {}
  tangent: {}
  fgmdm: {}
  mdm: {}
published:
  conformer: {f1_seizure: 0.0, accuracy: 0.99}
  conv-lstm: {f1_seizure: 0.40, accuracy: 0.99}
