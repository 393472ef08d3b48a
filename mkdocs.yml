site_name: ntkstop
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - callback.md
  - models.md
  - report.md
  - troubleshooting.md
  - when.md
  - api.md
  - cli.md
  - reference.md
  - method.md
  - benchmarks.md
  - paper.md
  - architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
