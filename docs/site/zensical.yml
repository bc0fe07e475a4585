# build.py copies this file to build/manual, and its paths start from there.
site_name: jaxkin
site_description: Differentiable kinematics of open and closed mechanisms at any order, in JAX
use_directory_urls: false  # so that the site also opens from the disk

theme:
  font: false  # no web fonts, so no network
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            # One entry may describe several arguments, as in "damping, friction: ...".
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [../../docs/site/reference.py]
            filters: ["!^_", "!^(draft|record|topology|from_rows?)$"]  # those are internal
            heading_level: 2
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/linkage.md
      - tutorials/delta.md
      - tutorials/recording.md
  - Basics:
      - conventions.md
      - glossary.md
  - Mechanisms:
      - mechanisms.md
      - loops.md
      - formats.md
      - sdf.md
  - Motion and forces:
      - singularities.md
      - assemblies.md
      - inverse.md
      - gradients.md
      - dynamics.md
      - fitting.md
      - dual.md
      - gpu.md
  - Planning:
      - planning.md
      - obstacles.md
      - drives.md
      - planning-files.md
      - planning-method.md
  - Tools:
      - logs.md
      - cli.md
      - export.md
  - Background:
      - method.md
      - benchmarks.md
      - comparison.md
  - Contributing:
      - architecture.md
      - testing.md
  - Reference:
      - api.md
      - reference/jaxkin.md
      - reference/results.md
      - reference/catalog.md
      - reference/collision.md
      - reference/dual.md
      - reference/export.md
      - reference/submodules.md

extra:
  # The pages of reference/, with mkdocstrings' options for each name.
  # A module stands for all the names in its `__all__`.
  reference:
    jaxkin:
      title: Main names
      names:
        jaxkin:
    results:
      title: Result types
      names:
        jaxkin.dynamics.inverse.Forces:
        jaxkin.kinematics.transmission.Transmission:
        jaxkin.sizing.Sizing:
        jaxkin.sizing.Drive:
        jaxkin.fitting.result.Fit:
        jaxkin.kinematics.closure.matrix.ClosureEquations:
        jaxkin.kinematics.modes.search.Assemblies: {inherited_members: false}
    catalog:
      title: The catalogue
      names:
        jaxkin.catalog:
    collision:
      title: Shapes and scenes
      names:
        jaxkin.collision:
    dual:
      title: Dual algebra
      names:
        jaxkin.dual:
    export:
      title: Export
      names:
        jaxkin.export:
    submodules:
      title: Other submodules
      names:
        jaxkin.building: {members: [analyse, Summary]}
        # The function has its module's name, and so is not found in the package.
        jaxkin.building.summary.summary: {heading_level: 3, show_root_full_path: false}
        jaxkin.planning: {filters: ["!^_", "!Limits$", "!^[Pp]lan$"]}  # those are main names
        jaxkin.tasks:
        jaxkin.oracle:
        jaxkin.verification: {members: [check, Report, Check]}
        jaxkin.cli:
