site_name: pymc-softplus
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - tutorial.md
  - Case studies:
      - studies/claims.md
      - studies/crash.md
      - studies/survival.md
      - studies/rain.md
      - studies/vaccine.md
  - Guide:
      - links.md
      - coefficients.md
      - questions.md
      - models.md
      - risks.md
      - shapes.md
      - centiles.md
      - weights.md
      - censoring.md
      - extremes.md
      - time.md
      - priors.md
      - checking.md
      - robust.md
      - blocks.md
      - saving.md
      - migrating.md
      - upgrading.md
  - Evidence:
      - coverage.md
      - performance.md
      - reproduction.md
      - limits.md
  - methods.md
  - api.md
  - contributing.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}  # distributions take them through dist
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
