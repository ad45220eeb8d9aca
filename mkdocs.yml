site_name: torchdelfi
strict: true
use_directory_urls: false  # so that the site also opens from a folder
theme: {name: readthedocs, highlightjs: false, titles_only: true}
extra_css: [style.css]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}  # one line may describe several
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Concepts: concepts.md
      - Quick start: quickstart.md
  - Your analysis:
      - Your own simulator: own-simulator.md
      - How many simulations: budget.md
      - Sharing seeds: seeds.md
      - Data and compression: data.md
      - Your own estimator: own-estimator.md
      - Pre-run simulations: pre-run.md
      - Files: files.md
      - Clusters: clusters.md
      - Diagnostics: diagnostics.md
      - Comparing models: models.md
      - Combining experiments: combining.md
      - Populations: populations.md
      - Cobaya and CosmoSIS: samplers.md
      - Chains as priors: chains.md
      - From a warning to a paper: publishing.md
  - Examples:
      - Selection: selection.md
      - Photometric redshifts: redshifts.md
      - Maps on the sphere: sphere.md
      - Galaxies in a box: galaxies.md
      - Cosmic shear: cosmic-shear.md
      - 3x2pt: three-by-two.md
      - Supernovae: supernovae.md
      - A population of supernovae: supernova-population.md
      - The paper: paper.md
  - Look up:
      - Method: method.md
      - Reference: reference.md
      - Python reference: python.md
      - Benchmarks: benchmarks.md
      - Comparison: comparison.md
      - Credits: credits.md
  - Develop:
      - Architecture: architecture.md
      - Scorecard: scorecard.md
      - Contributing: contributing.md
