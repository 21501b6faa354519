site_name: momentctl
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - method.md
  - agents.md
  - which-model.md
  - fits.md
  - trust.md
  - reconstruction.md
  - control.md
  - files.md
  - tracks.md
  - export.md
  - parallel.md
  - paper.md
  - benchmarks.md
  - api.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, warnings: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
