title: Four imagined movements, calibrated on five trials per class
remarks:
  - The study leaves out subjects 38, 88, 89, 92, 100 and 104, and has folds of its own; give those as split.folds.
task: {name: motor, corpus: eegmmidb, runs: [4, 6, 8, 10, 12, 14]}
split: {folds: 5, protocol: calibrated}
models:
  fbcsp: &published {features: {span: [0.5, 3.5], recentre: false}, training: {mirror: false}}
  fgmdm: *published
  fgmdm-recentred: {name: fgmdm, features: {span: [0.5, 3.5]}, training: {mirror: false}}
published:
  fbcsp: {accuracy: 0.365}
  fgmdm: {accuracy: 0.364}
