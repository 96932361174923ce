root: README
subtrees:
  - caption: Tutorials
    entries:
      - file: notebooks/1_first_fit
      - file: notebooks/2_the_prior
      - file: notebooks/3_numpyro
      - file: notebooks/4_groups_bounds_censoring
      - file: notebooks/5_simulation_study
      - file: notebooks/6_random_effects
      - file: notebooks/7_covariates
      - file: notebooks/8_several_variables
      - file: notebooks/9_meta_analysis
      - file: notebooks/10_questions
      - file: notebooks/11_your_own_parts
  - caption: How to
    entries:
      - file: docs/choosing
      - file: docs/gallery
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
