site_name: dwjax
site_description: Calibrated Bayesian inference for large gridded random fields with gaps, in JAX
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [wide.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  palette: {primary: blue grey, accent: teal}
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Start:
      - index.md
      - start/install.md
      - notebooks/1_quick_start.md
      - start/paper.md
      - start/fill-a-file.md
  - Guides:
      - Inference:
          - guides/infer.md
          - guides/numpyro.md
          - guides/jax.md
          - guides/gpu.md
          - guides/warnings.md
          - guides/plots.md
      - Maps:
          - guides/maps.md
          - guides/data.md
          - guides/stations.md
          - guides/skewed-and-counted.md
          - guides/several.md
          - guides/scenes.md
          - guides/windows.md
      - Notebooks:
          - notebooks/2_sea_surface_temperature.md
          - notebooks/3_radiation.md
          - notebooks/4_your_own_model.md
          - notebooks/5_check_calibration.md
          - notebooks/6_fill_a_cloudy_file.md
          - notebooks/7_winds_on_the_globe.md
          - notebooks/8_fill_one_band_from_another.md
          - notebooks/9_where_the_terrain_is_rough.md
          - notebooks/10_the_chance_of_passing_a_limit.md
          - notebooks/11_map_a_count.md
          - notebooks/12_on_a_gpu.md
  - Method:
      - method/inference.md
      - method/maps.md
      - method/conventions.md
      - limits.md
  - Evidence:
      - evidence/speed.md
      - evidence/calibration.md
      - evidence/maps.md
      - benchmarks/index.md
  - Reference:
      - reference/inference.md
      - reference/kernels.md
      - reference/maps.md
      - reference/data.md
      - reference/plot.md
      - reference/cli.md
      - reference/files.md
      - contributing.md
