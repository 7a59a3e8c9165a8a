site_name: jddvi
site_description: Markov decision processes in JAX, with proven error bounds and derivatives
copyright: The jddvi contributors, under the MIT licence
watch: [README.md, CONTRIBUTING.md, jddvi]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Questions: questions.md
      - Glossary: glossary.md
  - Guides:
      - models.md
      - structure.md
      - criteria.md
      - solving.md
      - finite-horizon.md
      - chains.md
      - robust.md
      - derivatives.md
      - examples.md
      - importing.md
      - files.md
      - scale.md
      - methods.md
      - own-method.md
      - learning.md
  - How it works:
      - deflation.md
      - bound.md
      - accuracy.md
      - undiscounted-bounds.md
      - linear-solvers.md
      - paper.md
      - architecture.md
      - xla.md
  - Evidence:
      - benchmark.md
      - benchmark-criteria.md
      - benchmark-solvers.md
      - results.md
  - Reference:
      - api.md
      - reference/models.md
      - reference/drivers.md
      - reference/results.md
      - reference/methods.md
      - reference/learning.md
      - reference/scale.md
      - reference/operators.md
      - reference/io.md
      - reference/envs.md
      - cli.md
      - Contributing: CONTRIBUTING.md

exclude_docs: |
  /tools/
  __pycache__/
not_in_nav: |
  /source/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would come from another host
  icon:
    logo: material/graph-outline
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
extra_css: [site.css]
extra:
  polyfills: [assets/iframe-worker.js]  # written by docs/tools/offline.py

hooks:
  - docs/tools/links.py
  - docs/tools/maths.py
  - docs/tools/offline.py

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors of GitHub
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - offline
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+'  # so that `from_dense` finds `MDP.from_dense`
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_section_style: list
            members: false  # a page lists the public ones
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
