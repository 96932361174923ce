root: README
subtrees:
  - caption: Tutorials
    entries:
      - glob: notebooks/*
  - caption: How to
    entries:
      - file: docs/choosing
      - file: docs/questions
      - file: docs/data
      - file: docs/covariates
      - file: docs/joint
      - file: docs/numpyro
      - file: docs/studies
      - file: docs/other-libraries
      - file: docs/troubleshooting
  - caption: Methods
    entries:
      - file: docs/model
      - file: docs/extensions
      - file: docs/preparation
      - file: docs/sampler
      - file: docs/glossary
  - caption: Reference
    entries:
      - file: docs/api
      - file: docs/reference
      - file: docs/file-format
      - file: CHANGELOG
  - caption: Benchmarks
    entries:
      - file: docs/benchmarks
      - file: docs/paper
  - caption: Contributing
    entries:
      - file: docs/architecture
