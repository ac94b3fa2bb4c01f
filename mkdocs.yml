site_name: mlsa-rs
site_description: Value-at-Risk and Expected Shortfall by nested simulation
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - tables
  - l2m4m:LaTeX2MathMLExtension
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - tutorials/nested-run.md
      - tutorials/first-figure.md
      - tutorials/insurer.md
      - tutorials/quarter.md
      - tutorials/hedge.md
      - tutorials/trading-book.md
      - tutorials/credit.md
      - tutorials/exposure.md
      - tutorials/diagnostics.md
      - tutorials/second-opinion.md
  - Guides:
      - terms.md
      - models.md
      - engines.md
      - jobs.md
      - valuations.md
      - scenarios.md
      - option-books.md
      - results.md
      - drivers.md
      - contributions.md
      - differences.md
      - banks.md
      - operations.md
      - tuning.md
      - schemes.md
  - Method:
      - method.md
      - method-more.md
      - accuracy.md
      - limits.md
  - Reference:
      - api.md
      - commands.md
      - layouts.md
      - formats.md
      - glossary.md
      - architecture.md
