site_name: hybrid_optax
strict: true
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - solver.md
  - hybrid-newton.md
  - untuned.md
  - chains.md
  - runs.md
  - problems.md
  - tuning.md
  - frameworks.md
  - checkpoints.md
  - large-data.md
  - devices.md
  - command-line.md
  - theory.md
  - reproduction.md
  - newton-results.md
  - speed.md
  - performance.md
  - faq.md
  - api.md
  - architecture.md
