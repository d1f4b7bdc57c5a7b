# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/. Neither needs a network.
site_name: rdsim
site_description: Reaction-diffusion models, from the equations to a checked pattern
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: scripts/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  palette: { primary: teal, accent: teal }
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [manual.css]

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [docs/scripts/pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/scripts/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_attribute_values: false
            show_overloads: false
            line_length: 80

nav:
  - Start: index.md
  - Tutorials:
      - tutorial.md
      - gallery.md
      - explorer.md
  - How-tos:
      - how-to/notebook.md
      - how-to/map.md
      - how-to/forecast.md
      - how-to/release.md
      - how-to/speed.md
      - how-to/patterns.md
      - how-to/grid.md
      - how-to/coupling.md
      - how-to/paper.md
  - Reference:
      - scenarios.md
      - data.md
      - movement.md
      - nonlocal.md
      - delays.md
      - noise.md
      - models.md
      - analysis.md
      - dynamics.md
      - chaos.md
      - branches.md
      - runs.md
      - patterns.md
      - verdicts.md
      - invasions.md
      - sweeps.md
      - fitting.md
      - figures.md
      - gpu-and-mpi.md
      - platforms.md
      - api.md
  - Methods:
      - methods.md
      - performance.md
      - architecture.md
