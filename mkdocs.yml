site_name: fdtwin
site_dir: site
strict: true
# Plain files and no script from elsewhere, so that the site opens from the disk with no network.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_source: false
            show_labels: false
            show_signature_annotations: true
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_", "!^model_config$"]
hooks:
  - docs/site_pages.py
exclude_docs: |
  /site_pages.py
  __pycache__/
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
  - How-to guides:
      - operating.md
      - timeline.md
      - scene-editor.md
      - analyser.md
      - comparing.md
      - reports.md
      - scripting.md
      - people.md
      - kits.md
      - bring-up.md
      - recording.md
      - export.md
      - calibration.md
      - studies.md
      - plugins.md
      - drivers.md
      - gnuradio.md
      - CONTRIBUTING.md
  - Reference:
      - glossary.md
      - scenarios.md
      - rooms.md
      - trajectories.md
      - faults.md
      - designer.md
      - records.md
      - protocol.md
      - performance.md
  - Explanation:
      - signal.md
      - model.md
      - sensing.md
      - claims.md
      - architecture.md
