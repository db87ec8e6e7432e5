site_name: pyomo_ginv
use_directory_urls: false
exclude_docs: site_*.py
hooks: [docs/site_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
nav:
  - Home: index.md
  - Learn: [tutorial.md, exercises.md, recipes.md, examples/README.md, glossary.md]
  - Use: [choosing.md, inputs.md, models.md, methods.md, solvers.md, verdicts.md, cli.md, api.md]
  - Background: [subspace.md, performance.md, reproduction.md, architecture.md, references.md]
