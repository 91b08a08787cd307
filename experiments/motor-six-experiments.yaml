title: From some runs of a subject to the others
task: {name: motor, corpus: eegmmidb, runs: [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]}
split: {protocol: runs}
models:
  csp: &published {features: {span: [-0.5, 4.0]}, training: {mirror: false}}
  mdm: *published
