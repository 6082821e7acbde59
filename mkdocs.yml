site_name: jaxlik
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]
extra_css: [theme/manual.css]
hooks: [docs/theme/hooks.py]
exclude_docs: |
  theme/*.py
  __pycache__
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            inherited_members: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "!^(tree_|differentiate$|to_params$)"]
nav:
  - Getting started:
      - index.md
      - getting-started.md
      - other-tools.md
  - Tutorials:
      - tutorials/1_your_own_likelihood.ipynb
      - tutorials/2_domains_of_attraction.ipynb
      - tutorials/3_optimizers_on_the_mixture.ipynb
      - tutorials/4_em_on_censored_data.ipynb
      - tutorials/5_rayleigh_missing_data.ipynb
      - tutorials/6_your_own_solver.ipynb
      - tutorials/7_a_model_zoo.ipynb
      - tutorials/8_the_landscape_of_the_mixture.ipynb
      - tutorials/9_from_field_returns_to_a_b10_limit.ipynb
      - tutorials/10_why_newton_fails_and_where_maxima_go.ipynb
  - How to fit:
      - models.md
      - random-effects.md
      - inference.md
      - composing.md
      - rows.md
      - troubleshooting.md
  - How to analyse life data:
      - censored-data.md
      - files.md
      - structures.md
      - predictions.md
      - checking.md
  - How to study solvers:
      - solvers.md
      - em.md
      - other-optimizers.md
      - own-solver.md
      - maps.md
      - why.md
      - landscapes.md
      - sweeps.md
      - comparisons.md
      - studies.md
      - figures.md
  - Explanations:
      - status.md
      - which-optimizer.md
      - paper.md
      - waiting.md
      - performance.md
      - architecture.md
  - Reference:
      - reference.md
      - api/models.md
      - api/built-in.md
      - api/fitting.md
      - api/solvers.md
      - api/studies.md
      - families.md
      - command-line.md
      - saved-format.md
      - limits.md
      - contributing.md
