# mkdocs build --strict -f .ci/mkdocs.yml
site_name: rbkvs_sparse
site_description: Sparse linear and least-squares systems by accelerated block Kaczmarz
docs_dir: ../docs
site_dir: ../site

theme:
  name: readthedocs
  highlightjs: false  # Pygments does it when the site is built, so a page needs no other host.

nav:
  - Quick start: index.md
  - Using it:
      - Moving from lsqr and cg: lsqr.md
      - Repeated solves: repeated-solves.md
      - Bounds: bounds.md
      - Choosing s and beta: choosing.md
      - SciPy, PyLops and PyAMG: integrations.md
      - Threads and MPI: parallel.md
      - Loading matrices: datasets.md
      - Command line: command-line.md
      - Examples: examples.md
  - Understanding it:
      - The method: method.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
      - Theory: theory.md
  - API reference: reference.md
  - Development: development.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # Our PyLops solver inherits its constructor.
            docstring_section_style: list
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
