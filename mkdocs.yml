site_name: alojax
theme: readthedocs
nav:
  - Start: index.md
  - Models: models.md
  - Choosing well: choosing.md
  - Your own pair: custom.md
  - The core: core.md
  - Classes and outputs: outputs.md
  - Survival: survival.md
  - Intervals and influence: intervals.md
  - Accuracy: accuracy.md
  - Gradients and tuning: tuning.md
  - Speed: speed.md
  - Devices and size: devices.md
  - Method: method.md
  - From glmnet or scikit-learn: migrating.md
  - API reference: api.md
  - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 2
            inherited_members: false
validation:
  omitted_files: warn
  anchors: warn
