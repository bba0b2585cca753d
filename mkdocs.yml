site_name: bayesmix
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
use_directory_urls: false  # so that the site opens from disk
extra:
  polyfills: [search/from_disk.js]
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
nav:
  - Start here: index.md
  - Guide: [choosing.md, explaining.md, models.md, companion.md, families.md, robust.md, curves.md, results.md]
  - Methods: [methods.md, robust-methods.md]
  - Look up: [coming-from.md, limits.md, validation.md, performance.md, architecture.md, reference.md]
markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}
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
