site_name: torchpath
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - How to:
      - A model within a budget: budgets.md
      - A sparse head: head.md
      - Pruning and fine-tuning: training.md
      - Sparse kernel models: pursuit.md
      - Graphs: graph.md
      - Recipes: recipes.md
      - Many problems, and stability selection: batches.md
      - Your own loss: own-loss.md
      - Your own penalty: own-penalty.md
      - Gradients through a solution: gradients.md
      - Troubleshooting: troubleshooting.md
  - Topics:
      - Losses and penalties: models.md
      - Choosing λ: choosing.md
      - The Lightning callback: lightning.md
      - The callback in detail: callback-rules.md
      - Large problems: scale.md
      - Saving and loading: saving.md
      - glmnet and scikit-learn: migrating.md
  - Reference: reference.md
  - Background:
      - How it works: how-it-works.md
      - Benchmarks: benchmarks.md
      - The papers: papers.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
