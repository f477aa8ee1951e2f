site_name: nemocube
theme:
  name: readthedocs
exclude_docs: notebooks/
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - How to:
      - own-grid.md
      - spectra.md
      - model-tables.md
      - public-grids.md
      - marcs.md
      - gaps.md
      - write-models.md
      - real-colors.md
      - photometry.md
      - sed.md
      - fit.md
      - tables.md
      - limb-darkening.md
      - mode-identification.md
      - cluster.md
      - publish.md
  - Background:
      - method.md
      - accuracy.md
      - photometry-table.md
      - performance.md
  - Look-up:
      - reference.md
      - file-formats.md
      - stored-format.md
      - development.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            show_root_heading: true
            show_root_full_path: false
            show_source: false
