site_name: harhmm
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [css/wide.css]
hooks: [scripts/manual.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!^(on_|extra_repr|configure_)"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Tutorials:
      - Objectives and sweeps: tutorials/research.md
      - From files to a timeline: tutorials/recordings.md
      - An HMM for any sequence: tutorials/sequences.md
      - notebooks.md
  - Guide:
      - everyday.md
      - your-data.md
      - labels.md
      - rare-activities.md
      - rough-labels.md
      - devices.md
      - predicting.md
      - export.md
      - features.md
      - models.md
      - adaptation.md
      - configuration.md
      - clusters.md
      - hmm.md
      - api.md
      - glossary.md
  - Measurements: [results.md, performance.md]
  - Development: [architecture.md, formats.md, contributing.md]
