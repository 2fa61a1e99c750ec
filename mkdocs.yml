site_name: laguerre_gpu
site_description: Seismic gathers to Laguerre coefficients and back, on a GPU or a CPU
site_dir: build/site
use_directory_urls: false # so that the site opens from a folder
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

extra_css: [site.css]

nav:
  - Home: index.md
  - User guide: guide.md
  - Modelling, migration and inversion: modelling.md
  - Other signals: signals.md
  - Command line: cli.md
  - Times, headers and gathers: headers.md
  - Files and the store: files.md
  - Buckets and URLs: cloud.md
  - GPU: gpu.md
  - Python reference: reference.md
  - Mathematics: mathematics.md
  - The paper: paper.md
  - Performance: performance.md
  - Accuracy: accuracy.md
  - Architecture: architecture.md
  - Contributing: contributing.md

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            filters: ["!^_"]
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            heading_level: 2
