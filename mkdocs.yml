site_name: torch-dradmm
site_dir: out/site
theme: readthedocs
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site.py:FencedExamples]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_", "!^extra_repr$"]
            docstring_options: {warn_missing_types: false}
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - gallery.md
      - choosing.md
      - unknown-blur.md
      - varying-blur.md
      - files.md
      - command-line.md
      - migrating.md
  - Instruments: [microscopy.md, astronomy.md, ct.md, mri.md]
  - Build:
      - operators-and-priors.md
      - signals.md
      - programmes.md
      - training.md
      - networks.md
      - speed.md
  - Understand:
      - glossary.md
      - method.md
      - benchmarks.md
      - model-card.md
      - architecture.md
      - changelog.md
  - Reference:
      - reference/torch_dradmm.md
      - reference/io.md
      - reference/kernels.md
      - reference/ops.md
      - reference/prox.md
      - reference/hpe.md
