site_name: napari-tensordiff
site_description: Denoising for microscopy and medical images, with no parameters to guess
exclude_docs: |
  *.py
  __pycache__/
strict: true
hooks: [docs/site_hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the web; Pygments colours the code instead

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - index.md
  - Using it:
      - viewer.md
      - scripts.md
      - command.md
      - uncertainty.md
  - Kinds of data:
      - sequences.md
      - channels.md
      - experiments.md
      - large-data.md
      - formats.md
  - Other methods:
      - methods.md
      - applications.md
  - How it works:
      - mathematics.md
      - fitting.md
      - benchmarks.md
      - papers.md
  - For programmers:
      - api.md
      - reference.md
      - architecture.md
