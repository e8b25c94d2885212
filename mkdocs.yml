site_name: pymc-softplus
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - tutorial.md
  - links.md
  - coefficients.md
  - models.md
  - censoring.md
  - extremes.md
  - blocks.md
  - priors.md
  - coverage.md
  - checking.md
  - saving.md
  - upgrading.md
  - migrating.md
  - limits.md
  - performance.md
  - reproduction.md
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
