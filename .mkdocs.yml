site_name: panelweave
site_dir: build/manual
strict: true
use_directory_urls: false

nav:
  - index.md
  - Analysing a change:
      - first-analysis.md
      - data.md
      - panels.md
      - choosing.md
      - composing.md
      - checks.md
      - results.md
  - Market tests:
      - planning.md
      - decisions.md
      - forecasting.md
  - Comparing methods:
      - studies.md
      - real-panels.md
      - study-results.md
  - Writing a plugin:
      - plugins.md
      - architecture.md
  - Reference:
      - Commands, parts and traits: reference.md
      - api.md
      - intervals.md
      - Methods:
          - sdid.md
          - si.md
          - focus.md
          - bilinear.md
          - other-methods.md
          - baselines.md
      - classic-results.md
      - migrating.md
      - benchmarks.md
      - changelog.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [tests/api_page.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [framework]
          options:
            docstring_style: numpy
            # The builder cannot see the signatures that attrs writes.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_", "!^model_"]
