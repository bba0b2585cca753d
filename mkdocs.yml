site_name: bayesmix
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - choosing.md
  - models.md
  - families.md
  - results.md
  - robust.md
  - curves.md
  - companion.md
  - methods.md
  - coming-from.md
  - limits.md
  - validation.md
  - performance.md
  - architecture.md
  - reference.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
