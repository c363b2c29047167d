site_name: todg-jax
use_directory_urls: false  # The built pages then open straight from the disk too.
hooks: [scripts/site_hooks.py]
watch: [README.md]
exclude_docs: results/  # The tutorial writes there.

theme:
  name: material
  font: false  # The site loads nothing from the internet.
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
      # Our commands have no prompt, so Pygments would take them for output, and grey them.
      extend_pygments_lang: [{name: console, lang: bash}]
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Start:
      - start/first-run.md
      - Tutorial: start/tutorial.ipynb
      - start/glossary.md
      - start/limits.md
  - Guides:
      - guides/scenarios.md
      - guides/traces.md
      - guides/tasks.md
      - guides/cloud.md
      - guides/cities.md
      - guides/deadline.md
      - guides/energy.md
      - guides/policies.md
      - guides/debugging.md
      - guides/plug-ins.md
      - guides/sensitivity.md
      - guides/optimising.md
      - guides/learning.md
      - guides/environments.md
      - guides/comparing.md
      - guides/figures.md
      - guides/large-sweeps.md
      - guides/gpu.md
  - Reference:
      - reference/api.md
      - reference/options.md
      - reference/scenario-keys.md
      - reference/file-formats.md
      - reference/measures.md
      - reference/protocols.md
      - reference/figures.md
  - Background:
      - background/fluid-model.md
      - background/task-model.md
      - background/policies.md
      - background/gradients.md
      - background/results.md
      - background/paper.md
      - background/performance.md
      - background/gpu.md
      - background/architecture.md
