site_name: ntkstop
theme: readthedocs
nav:
  - index.md
  - Getting started:
      - tutorial.md
  - How to:
      - callback.md
      - report.md
      - models.md
      - width.md
      - cli.md
      - troubleshooting.md
  - Reference:
      - reference.md
  - Background:
      - method.md
      - benchmarks.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
