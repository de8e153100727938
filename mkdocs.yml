site_name: qmcforce
site_description: Quantum Monte Carlo energies, forces and stress with error bars
strict: true

theme:
  name: readthedocs
  highlightjs: false  # it would be loaded from another site

plugins:
  - search

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Start:
      - start/install.md
      - start/qmc-in-one-page.md
      - start/molecule.md
      - start/hydrogen.md
  - How to:
      - how-to/choose-a-method.md
      - how-to/backflow.md
      - how-to/afqmc.md
      - how-to/determinants.md
      - how-to/molecules.md
      - how-to/energy-differences.md
      - how-to/structures.md
      - how-to/cells.md
      - how-to/crystals.md
      - how-to/magnets.md
      - how-to/excited-states.md
      - how-to/saving.md
      - how-to/importing.md
      - how-to/relaxation.md
      - how-to/vibrations.md
      - how-to/reactions.md
      - how-to/dynamics.md
      - how-to/ipi.md
      - how-to/analysis.md
      - how-to/sizes.md
      - how-to/observables.md
      - how-to/training-data.md
      - how-to/clusters.md
      - how-to/troubleshooting.md
      - how-to/turborvb.md
  - Reference:
      - reference/settings.md
      - reference/results.md
      - reference/commands.md
      - reference/python.md
      - reference/file-formats.md
  - Theory:
      - theory/wavefunction.md
      - theory/backflow.md
      - theory/mean-field.md
      - theory/vmc.md
      - theory/size.md
      - theory/optimisation.md
      - theory/response.md
      - theory/excited.md
      - theory/projection.md
      - theory/unbiased.md
      - theory/orbital-space.md
      - theory/afqmc.md
      - theory/determinants.md
      - theory/dynamics.md
      - theory/stationary.md
  - Evidence:
      - evidence/accuracy.md
      - evidence/dynamics.md
      - evidence/stationary.md
      - evidence/hydrogen.md
      - evidence/crystals.md
      - evidence/excited.md
      - evidence/backflow.md
      - evidence/unbiased.md
      - evidence/afqmc.md
      - evidence/determinants.md
      - evidence/performance.md
  - Development:
      - development/architecture.md
      - development/extending.md
      - development/checks.md
      - development/compatibility.md
