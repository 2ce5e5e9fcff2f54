# The manual. `.ci/docs` builds it, and `mkdocs serve` shows it.
site_name: ispm
site_description: Integrated, length-structured stock assessment for lobsters and crabs
strict: true
use_directory_urls: false # So that the pages also open from a disk.
exclude_docs: /tools/*.py
hooks: [docs/tools/hooks.py]
extra_css: [tools/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Nothing is fetched from another site.
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-_.,:()\[\]"`/]+' # So that "catch" finds `catch_limit`.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [unpack_typeddict]
            filters: ["!^_", "!^(at|of|parts)$"] # Those are for raising messages, not reading them.
            members_order: alphabetical
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_labels: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Start:
      - Home: index.md
      - Installing: install.md
      - From GMACS to a report: gmacs.md
      - From Excel to a report: small_model.md
      - Tutorial, from raw records: tutorial.md
      - Glossary: terms.md
  - Data:
      - Tables: tables.md
      - Raw records: prepare.md
      - Stand-alone analyses:
          - analyses/README.md
          - analyses/growth.md
          - analyses/biology.md
          - analyses/indices.md
          - analyses/removal.md
          - analyses/tagging.md
          - analyses/qr.md
  - Model:
      - spec.md
      - formulas.md
      - observations.md
      - next_start.md
      - recipes.md
      - equations.md
  - Fit:
      - running.md
      - warnings.md
      - diagnostics.md
      - update.md
      - batches.md
  - Advice:
      - advice.md
      - reference_points.md
      - mse.md
      - plans.md
      - economics.md
      - uncertainty.md
  - Report:
      - report.md
      - figures.md
  - Case studies:
      - cases/western_rock_lobster.md
      - cases/st_matthew.md
      - cases/cra5.md
      - Bundled models:
          - models.md
          - example: model_specs/example/README.md
          - from_records: model_specs/from_records/README.md
          - wrl_8area: model_specs/wrl_8area/README.md
          - golden_king_crab: model_specs/golden_king_crab/README.md
          - cra5: model_specs/cra5/README.md
          - wrl_2012: model_specs/wrl_2012/README.md
          - lenmod: model_specs/lenmod/README.md
          - sarlmod: model_specs/sarlmod/README.md
  - Python and R:
      - python.md
      - jax_model.md
      - api.md
      - r.md
  - About:
      - validation.md
      - performance.md
      - limits.md
      - references.md
      - CONTRIBUTING.md
      - architecture.md
