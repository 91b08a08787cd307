# Start from ImageNet, as published, with --set model.weights=vgg16.pth
title: The inputs of SleepVGG16 on MASS SS3, without the test trim
remarks:
  - SleepVGG16 is known from slides only; docs/sleep-models.md lists what is our guess.
task: {name: sleep, corpus: mass-ss3}
split: {folds: ../data/folds/mass_ss3.json}
scoring: {absent_class: zero}
seed: 42
models:
  8-signals: {name: sleepvgg16}
  left: {name: sleepvgg16, features: {picks: [F3, C3, T3, O1]}}
  right: {name: sleepvgg16, features: {picks: [F4, C4, T4, O2]}}
  F4-C4-O2: {name: sleepvgg16, features: {picks: [F4, C4, O2]}}
  no-covariances: {name: sleepvgg16, features: {covariances: false}}
published:
  8-signals: {macro_f1: [0.8179, 0.0295]}
  left: {macro_f1: [0.7982, 0.0381]}
  right: {macro_f1: [0.8071, 0.0301]}
  F4-C4-O2: {macro_f1: [0.8149, 0.0321]}
  no-covariances: {macro_f1: [0.8088, 0.0294]}
