# The manual as a site: `python run.py docs` writes it to build/site. It loads nothing from the
# network, and works from files as well as from a server.
site_name: survboot
site_description: Standard errors and replicate weights for imputed multistage surveys
site_dir: build/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  custom_dir: docs/.site/theme
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra:
  generator: false
  # The offline plugin fetches its own script from the network, unless one has this name.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: public
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

hooks:
  - docs/.site/as_on_github.py
  - docs/.site/formulas.py
  - docs/.site/generated_pages.py
  - docs/.site/no_network.py

nav:
  - Start:
      - index.md
      - glossary.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/household-survey.md
      - how-to/business-panel.md
      - how-to/public-use-file.md
      - how-to/checking-a-figure.md
      - how-to/choosing.md
      - how-to/other-software.md
  - Reference:
      - The design file:
          - reference/design-file.md
          - reference/sample.md
          - reference/weighting.md
          - reference/impute.md
          - reference/derive.md
          - reference/variance.md
          - reference/estimates.md
          - reference/conditions.md
      - reference/commands.md
      - reference/results.md
      - reference/warnings.md
      - reference/explain.md
      - reference/files.md
      - reference/python.md
      - reference/python-objects.md # Made from the docstrings by generated_pages.py.
      - reference/study-file.md
      - reference/performance.md
      - reference/upgrading.md
      - reference/architecture.md
  - Methods:
      - Overview: methods/overview.md
      - methods/design.md
      - methods/replicates.md
      - methods/linearisation.md
      - methods/weighting.md
      - methods/imputation.md
      - methods/imputation-variance.md
      - methods/multiple-imputation.md
      - methods/second-component.md
      - methods/production-steps.md
      - methods/waves.md
      - methods/statistics.md
      - methods/models.md
      - methods/covariances.md
      - methods/parts-of-a-variance.md
      - methods/checks.md
      - methods/validation.md
      - methods/symbols.md
      - methods/references.md
