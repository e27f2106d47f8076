# The manual as a site: `pip install ".[docs]" && mkdocs serve`. .ci/mkdocs_hooks.py adds the pages that are not in docs/.
site_name: pyomo_oed
site_description: Certified optimal design of experiments for Pyomo, pyomo.dae and IDAES models
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [.ci/mkdocs_hooks.py]
watch: [README.md, examples, pyomo_oed]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Models:
      - models.md
      - dynamic.md
      - components.md
      - idaes.md
      - pyomo_doe.md
  - Designs:
      - criteria.md
      - plans.md
      - box.md
      - sampling.md
      - rigs.md
      - joint.md
      - safety.md
      - plant.md
      - rivals.md
      - scale.md
  - Data:
      - fitting.md
      - uncertainty.md
      - files.md
      - campaign.md
      - campaign_folder.md
      - reports.md
  - Look up:
      - glossary.md
      - errors.md
      - examples.md
      - reference.md
  - Background:
      - method.md
      - performance.md
      - bibliography.md
  - For developers:
      - extending.md
      - development.md

theme:
  name: material
  font: false  # No page fetches anything from another host.
  features: [content.code.copy, navigation.footer, search.highlight, toc.integrate]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors of a git host, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
