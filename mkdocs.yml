site_name: jaxsvt
use_directory_urls: false  # So that the site can be read from disk.
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
theme: material
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
nav:
  - index.md
  - layer.md
  - batches.md
  - methods.md
  - complete.md
  - frames.md
  - Look up: [solve.md, derivatives.md, operator.md, scaling.md, api.md]
  - Figures: [performance.md, accuracy.md, papers.md]
  - architecture.md
  - CHANGELOG.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            filters:  # Private names, modules that have their own part, and what only solvers use.
              - "!^_"
              - "!^(terms|penalties|maps|replace)$"
              - "!^(align|apply_dense|as_given|fewest|is_whole|laid_out|lift|lower|repadded|reweighed|root_weights)$"
              - "!^(relative_residual|sampling_rates|scales|shaped_like|storage|triplets)$"
