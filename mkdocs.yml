# `make docs` builds the manual into site/. The site loads nothing from other hosts.
site_name: evcs-torch
site_description: Learn to run an EV charging station, on a batched PyTorch simulator
use_directory_urls: false  # so that the pages can also be opened as files
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # the default fonts come from another host
  icon:
    logo: material/ev-station
  palette:
    primary: teal
    accent: teal
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow

extra_css:
  - site.css

extra_javascript:
  - site.js

hooks:
  - docs/site_hooks.py

plugins:
  - search:
      # Dots and punctuation also end a word, so that `cap_kw` finds `site.cap_kw=150`.
      # A single hyphen does not, so that a flag such as `--cap-kw` stays one word.
      separator: '[\s.,:;=()\[\]"/]+|--'

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      # This gives a heading the anchor that GitHub gives it.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - Concepts and glossary: concepts.md
  - Guides:
      - For researchers: research.md
      - For analysts: advise.md
      - For operators: deployment.md
  - Findings:
      - Results: results.md
      - When the laxity counts help: aggregation.md
      - The paper's claims: paper.md
      - Benchmarks: benchmarks.md
      - Performance: performance.md
      - Limitations: limitations.md
  - Reference:
      - Commands: reference/commands.md
      - Settings: reference/settings.md
      - Python: reference/python.md
      - The model: reference/model.md
      - Tariffs: reference/tariffs.md
      - Circuits, battery and taper: reference/parts.md
      - Data files: reference/data.md
      - Agents and baselines: reference/policies.md
      - Drivers: reference/drivers.md
      - Studies: reference/studies.md
      - The controller: reference/controller.md
      - The service: reference/service.md
      - Stored formats: reference/folders.md
  - For contributors:
      - Architecture: architecture.md
