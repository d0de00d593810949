site_name: jaxmig
site_description: Differentiable models of international migration, in JAX
exclude_docs: "*.py*"
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/lazy_exports.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Tutorial: tutorial.md
  - Models:
      - flows.md
      - scaling.md
      - choice.md
      - quotas.md
      - measures.md
      - net-migration.md
      - multistate.md
      - schedules.md
      - projection.md
      - birthplace.md
      - baselines.md
      - what-if.md
      - targets.md
      - study.md
      - walk.md
      - histories.md
  - Fitting:
      - calibration.md
      - walk-fits.md
      - diaspora.md
      - optimize.md
      - fitting-schedules.md
      - gravity.md
      - fusion.md
      - studies.md
  - Using it:
      - data.md
      - files.md
      - flow-tables.md
      - briefing.md
      - plots.md
      - troubleshooting.md
      - devices.md
      - benchmarks.md
      - migest.md
  - Reference:
      - reference/models.md
      - reference/calibration.md
      - reference/tables.md
      - reference/files.md
  - For contributors:
      - contributing.md
      - architecture.md
