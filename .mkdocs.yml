site_name: momentctl
theme:
  name: readthedocs
  # Pygments colours the code when the site is built, so that it loads nothing from elsewhere.
  highlightjs: false
  navigation_depth: 2
extra_css: [manual.css]
exclude_docs: "*.py"
nav:
  - Overview: index.md
  - Guides:
      - guides/reduce.md
      - guides/plan.md
      - guides/track.md
      - guides/learn.md
      - guides/robot.md
      - reference/closures.md
  - Gallery:
      - Every example: gallery.md
  - Reference:
      - reference/swarms.md
      - reference/laws.md
      - reference/tracks.md
      - reference/learning.md
      - reference/models.md
      - Fits: reference/fits.md
      - Trust: reference/trust.md
      - reference/reconstruction.md
      - reference/goals.md
      - reference/planning.md
      - reference/mpc.md
      - reference/estimation.md
      - reference/export.md
      - reference/files.md
      - reference/troubleshooting.md
      - reference/compiler.md
      - reference/limits.md
      - reference/glossary.md
      - API: reference/api.md
  - Background:
      - background/method.md
      - background/paper.md
      - background/benchmarks.md
      - architecture.md
markdown_extensions:
  - md_in_html
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: [!relative $config_dir ], check_paths: true}
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, warnings: false}
            extensions: [docs/doctests.py]
            filters: ["!^_", "!^(from_)?record$", "^__call__$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
