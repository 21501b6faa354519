site_name: momentctl
theme: readthedocs
nav:
  - index.md
  - guides/reduce.md
  - background/method.md
  - reference/swarms.md
  - reference/closures.md
  - reference/fits.md
  - reference/trust.md
  - reference/reconstruction.md
  - reference/goals.md
  - reference/planning.md
  - reference/mpc.md
  - reference/compiler.md
  - reference/files.md
  - reference/tracks.md
  - reference/export.md
  - reference/parallel.md
  - background/paper.md
  - background/benchmarks.md
  - reference/api.md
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
