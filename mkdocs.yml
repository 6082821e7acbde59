site_name: jaxlik
theme: readthedocs
markdown_extensions: [tables, fenced_code]
nav:
  - index.md
  - Fitting:
      - models.md
      - other-tools.md
      - censored-data.md
      - families.md
      - inference.md
      - status.md
      - files.md
      - command-line.md
  - Solvers:
      - solvers.md
      - em.md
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
