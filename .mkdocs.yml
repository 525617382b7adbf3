site_name: hybrid_optax
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - tables.css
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
              returns_multiple_items: false
              returns_named_value: false
nav:
  - Home: index.md
  - Guide:
      - guide/training-loop.md
      - guide/networks.md
      - guide/libraries.md
      - guide/variational-inference.md
      - guide/sweeps.md
      - guide/comparing.md
      - guide/minimize.md
      - guide/tables.md
      - guide/checkpoints.md
      - guide/large-data.md
      - guide/testing.md
  - Reference:
      - reference/transformations.md
      - reference/untuned.md
      - reference/runs.md
      - reference/problems.md
      - reference/solver.md
      - reference/theory.md
      - reference/checkpoints.md
      - reference/command-line.md
      - reference/api.md
      - architecture.md
      - contributing.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/streams.md
      - benchmarks/networks.md
      - benchmarks/fits.md
      - benchmarks/steps.md
      - benchmarks/paper.md
