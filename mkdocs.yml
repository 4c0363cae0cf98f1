# The manual as a site: `mkdocs serve` shows it, and `mkdocs build --strict` checks every link.
site_name: probfe
site_description: Probabilistic finite element analysis in Python
copyright: Copyright the probfe developers. BSD 3-Clause License.
exclude_docs: "*.py"

theme:
  name: material
  font: false  # so that the site loads nothing from the network
  features: [navigation.tabs, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

extra_css:
  - equations.css

hooks:
  - docs/equations.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins, models]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/first-study.md
      - tutorials/study-file.md
      - tutorials/own-deck.md
      - tutorials/own-mesh.md
      - tutorials/cad-part.md
      - tutorials/calculix-deck.md
  - How-to guides:
      - Set up a study:
          - how-to/model-function.md
          - how-to/fit-variables.md
          - how-to/variables-table.md
          - how-to/choose-a-method.md
      - Ask a question:
          - how-to/quantiles-and-curves.md
          - how-to/systems.md
          - how-to/sensitivity.md
          - how-to/design.md
          - how-to/sweeps.md
          - how-to/probability-maps.md
          - how-to/verify.md
      - Bring a model:
          - how-to/random-shapes-and-fields.md
          - how-to/nonlinear-deck.md
          - how-to/other-solver.md
          - how-to/fe-model.md
          - how-to/gradients.md
          - how-to/hot-spots.md
          - how-to/surrogates.md
      - Run large studies:
          - how-to/resume.md
          - how-to/parallel.md
          - how-to/failed-runs.md
      - Brittle parts and lifetime:
          - how-to/brittle-fracture.md
          - how-to/fit-strengths.md
          - how-to/service-life.md
          - how-to/wear.md
      - Extend probfe:
          - how-to/model-plugin.md
          - how-to/other-plugins.md
  - Theory:
      - theory/basics.md
      - theory/standard-normal-space.md
      - theory/local-methods.md
      - theory/sampling.md
      - theory/active-learning.md
      - theory/hard-responses.md
      - theory/systems-and-curves.md
      - theory/sensitivities.md
      - theory/weakest-link.md
      - theory/service-life.md
      - theory/wear.md
      - theory/elements.md
      - theory/fe-solver.md
      - theory/adjoint.md
      - theory/superposition.md
      - theory/reduced-runs.md
      - theory/mesh-error.md
  - Implant models:
      - implants/hip-stem.md
      - implants/ceramic-head.md
      - implants/femur.md
      - implants/knee.md
  - Validation:
      - validation/methods.md
      - validation/finite-elements.md
      - validation/decks.md
      - validation/hip-stem.md
      - validation/ceramic-head.md
      - validation/femur.md
      - validation/knee.md
      - validation/lifetime.md
      - validation/speed.md
  - Reference:
      - reference/glossary.md
      - Studies:
          - reference/study-file.md
          - reference/distributions.md
          - reference/expressions.md
          - reference/method-options.md
          - reference/results.md
          - reference/commands.md
          - reference/output-files.md
          - reference/limits.md
      - Models:
          - reference/deck-model.md
          - reference/mesh-model.md
          - reference/calculix-model.md
          - reference/calculix-checks.md
          - reference/command-model.md
          - reference/fe-problem.md
          - reference/stress-fields.md
      - Files:
          - reference/tables.md
          - reference/mesh-files.md
          - reference/abaqus-decks.md
          - reference/nastran-decks.md
          - reference/result-files.md
          - reference/reusing-runs.md
          - reference/stored-formats.md
      - Python interface:
          - reference/api/index.md
          - reference/api/study.md
          - reference/api/distributions.md
          - reference/api/results.md
          - reference/api/models.md
          - reference/api/errors.md
          - reference/api/fe.md
          - reference/api/fe-mesh.md
          - reference/api/part.md
          - reference/api/brittle.md
          - reference/api/lifetime.md
          - reference/api/methods.md
          - reference/api/testing.md
          - reference/api/toolkit.md
      - reference/other-tools.md
      - reference/architecture.md
