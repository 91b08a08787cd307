site_name: spdnet
site_description: Deep learning on symmetric positive definite matrices, applied to EEG
copyright: MIT licence
exclude_docs: tools/
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Fonts would come from the network.
  icon: {logo: material/vector-ellipse}
  palette: {primary: teal, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight, toc.integrate]
extra_css: [assets/site.css]
extra:
  polyfills: [assets/iframe-worker.js]  # Under this name, it takes the place of one from the network.

hooks: [docs/tools/hooks.py]
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 2}

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/geometry.md
      - tutorials/first-network.md
      - tutorials/own-loop.md
      - tutorials/bids.md
      - tutorials/sleep-stager.md
      - tutorials/coming-from.md
  - How-to guides:
      - In your own code: [layers.md, networks.md, estimators.md]
      - Comparing models: [runs.md, own-model.md, leakage.md, controls.md, report.md, clusters.md, experiments.md]
      - Tasks: [sleep.md, motor.md, quality.md, seizure.md]
      - Your data: [corpora.md, bids.md, own-epochs.md, cleaning.md]
      - A trained model: [saved-models.md, explanations.md]
  - Method and results: [method.md, comparison.md, sleep-models.md, motor-models.md, published-networks.md, benchmarks.md]
  - Reference:
      - Python:
          - api/spdnet.md
          - api/geometry.md
          - api/nn.md
          - api/models.md
          - api/features.md
          - api/datasets.md
          - api/io.md
          - api/evaluation.md
          - api/training.md
          - api/report.md
          - api/cli.md
      - commands.md
      - settings.md
      - geometry.md
      - layer-reference.md
      - recordings.md
      - hypnograms.md
      - glossary.md
      - bibliography.md
      - architecture.md
