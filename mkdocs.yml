site_name: stochepi-jax
strict: true
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            show_source: false
            separate_signature: true
            docstring_options:
              warnings: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/ensemble.md
      - tutorials/threshold.md
      - tutorials/forecast.md
      - tutorials/ages.md
      - tutorials/study.md
      - tutorials/cluster.md
      - coming-from.md
  - Models:
      - model-file.md
      - beyond-white-noise.md
      - events.md
      - groups.md
      - papers.md
  - Questions:
      - thresholds.md
      - analyses.md
      - studies.md
      - claims.md
  - Data:
      - data.md
      - fitting.md
      - forecasts.md
  - Reference:
      - command-line.md
      - python.md
      - api.md
      - errors.md
      - methods.md
      - scaling.md
      - performance.md
      - upgrading.md
      - architecture.md
