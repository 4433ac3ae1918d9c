site_name: jaxtopo
site_dir: build/site
strict: true
hooks: [docs/pages.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Start here: index.md
  - Tutorials:
      - A utility's files: tutorials/utility.md
      - A prior: tutorials/prior.md
      - A gradient check: tutorials/gradients.md
  - For engineers:
      - verify.md
      - meters.md
      - report.md
      - fleet.md
      - discover.md
      - track.md
      - advise.md
      - calibrate.md
  - Files:
      - readings.md
      - grids.md
      - grid-models.md
      - opendss.md
      - cgmes.md
  - For researchers:
      - sampling.md
      - priors.md
      - many-grids.md
      - extending.md
      - sweeps.md
      - score.md
  - Methods and results:
      - posterior.md
      - model.md
      - power-flow.md
      - paper.md
      - trials.md
      - performance.md
  - Reference:
      - Names by topic: api.md
      - Docstrings: reference.md
      - changelog.md
