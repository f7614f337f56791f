site_name: stratgm
site_dir: output/site
use_directory_urls: false
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
hooks: [docs/_site.py]
exclude_docs: "_site.py\n__pycache__/"
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Names are imported on first use, and constructors are written at run time.
            force_inspection: true
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_", "!_request$", "!^get_metadata_routing$", "!^[gs]et_params$"]
            merge_init_into_class: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials:
      - tutorials/networks.md
      - tutorials/forecasts.md
      - tutorials/cluster.md
  - Jobs:
      - discovery.md
      - forecasting.md
      - clusters.md
      - tuning.md
  - Models:
      - models.md
      - covariance.md
      - granger.md
      - spectral.md
      - ar.md
      - sem.md
      - ising.md
      - regression.md
      - real-data.md
      - time-series.md
      - links.md
      - graphs.md
      - graphs/README.md
  - Files and pictures:
      - command-line.md
      - input-files.md
      - pictures.md
      - saved-models.md
      - distributed/README.md
  - Going further:
      - solve.md
      - custom-losses.md
      - from-other-libraries.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - api.md
      - reference/stratgm.md
      - reference/stratgm.graphs.md
      - reference/stratgm.selection.md
      - reference/stratgm.plot.md
      - reference/stratgm.distributed.md
      - reference/stratgm.penalties.md
      - reference/stratgm.losses.md
      - reference/stratgm.datasets.md
      - reference/stratgm.metrics.md
