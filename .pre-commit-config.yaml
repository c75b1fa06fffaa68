# The quick checks of .ci/run, with the tools of the active environment: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^rdcont/
        pass_filenames: false
      - id: layers
        name: layers and import circles
        entry: lint-imports
        language: system
        files: ^(rdcont/|pyproject\.toml$)
        pass_filenames: false
      - id: interface
        name: docstrings of the public calls
        entry: pytest -q -n0 tests/test_interface.py
        language: system
        files: ^(rdcont/|docs/api\.md$)
        pass_filenames: false
