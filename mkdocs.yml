# `mkdocs build` writes the manual to site/. It needs no network, and any warning fails it.
site_name: markovsir
site_description: Exact answers about stochastic epidemics
strict: true
use_directory_urls: false
exclude_docs: |
  /site/*.py
  __pycache__/

# The first adds the README and the notebooks, and the second the pages that are made from the docstrings.
hooks:
  - docs/site/outside_pages.py
  - docs/site/reference.py

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network. Pygments colours the code instead.
extra_css: [site/style.css]

markdown_extensions:
  - def_list
  - codehilite:
      guess_lang: false
      noclasses: true
  - toc:
      permalink: true
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode  # The anchors that GitHub makes.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - How bad can an outbreak get?: outbreaks.md
      - How do I declare my own model?: declared-models.md
      - What do births, seasons and interventions change?: reactions-and-time.md
      - Who is infected on a contact network?: graphs.md
      - What if time runs in steps?: steps.md
      - Is my simulator right?: validation.md
      - My simulator failed: diagnoses.md
      - Is it right in steps, or on a network?: validating-steps-and-graphs.md
      - A test suite for your simulator: test-models.md
      - Which parameters fit my data?: fitting.md
      - What do reported cases say, and what comes next?: real-data.md
      - Who infects whom in a household?: households.md
      - How do I scan many parameters?: sweeps.md
      - How do I get a fraction or a formula?: number-types.md
      - How do I show a model's equations?: diagrams.md
  - Reference:
      - Models: models.md
      - Questions: questions.md
      - Reactions, rates and triggers: reactions.md
      - Closed forms, the ODE and approximations: formulas.md
      - Command line: command-line.md
      - Model files: model-files.md
      - SBML files: sbml.md
      - Data files: data-files.md
      - Limits: limits.md
      - Glossary: glossary.md
      - What stays the same: interface.md
  - Python reference: []  # docs/site/reference.py fills this in.
  - Explanation:
      - Solve, simulate or filter?: choosing.md
      - Accuracy: accuracy.md
      - How far can a verdict be trusted?: validation-statistics.md
      - Performance: performance.md
      - The papers: papers.md
      - Corrections: corrections.md
      - Architecture: architecture.md
