site_name: subst-env
strict: true
use_directory_urls: false
theme: readthedocs
hooks: [.ci/site_hooks.py]
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            merge_init_into_class: true
            docstring_options:  # arguments may share a line, as in "episodes, seed: ..."
              warn_missing_types: false
              warn_unknown_params: false
