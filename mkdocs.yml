site_name: jaxopt-si
site_description: Batched, differentiable optimisation in JAX
strict: true
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}  # arguments that belong together share an entry
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true  # so a result lists its fields
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
      - statuses.md
  - Problems:
      - convex.md
      - sparse.md
      - cones.md
      - local.md
      - semi-infinite.md
      - global.md
      - concave.md
      - integers.md
  - Tasks:
      - derivatives.md
      - infeasible.md
      - methods.md
      - degenerate.md
      - files.md
      - integrations.md
      - pytorch.md
      - devices.md
  - Look-up:
      - reference.md
      - benchmarks.md
      - experiments.md
      - sources.md
  - For contributors:
      - architecture.md
      - algorithms.md
      - counts.md
