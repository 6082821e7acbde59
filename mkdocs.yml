site_name: jaxlik
theme: readthedocs
markdown_extensions: [tables, fenced_code]
nav:
  - index.md
  - Fitting:
      - models.md
      - other-tools.md
      - inference.md
      - rows.md
      - status.md
  - Life data:
      - censored-data.md
      - families.md
      - structures.md
      - predictions.md
      - checking.md
      - files.md
      - command-line.md
  - Solvers:
      - solvers.md
      - which-optimizer.md
      - other-optimizers.md
      - own-solver.md
      - em.md
      - comparisons.md
      - maps.md
      - landscapes.md
      - studies.md
      - paper.md
  - Reference:
      - reference.md
      - saved-format.md
      - waiting.md
      - limits.md
      - performance.md
      - architecture.md
      - contributing.md
