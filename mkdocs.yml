site_name: ntkstop
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - moving.md
  - callback.md
  - models.md
  - report.md
  - troubleshooting.md
  - when.md
  - api.md
  - cli.md
  - files.md
  - details.md
  - reference.md
  - method.md
  - benchmarks.md
  - paper.md
  - architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: "*.py"
