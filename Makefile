PYTHON ?= python3
# Installed first, so that pip does not pick a build of its own. The package accepts torch>=2.3.
TORCH ?= torch==2.13.0

.PHONY: demo test lint

demo: .venv-demo/ready
	.venv-demo/bin/ntkstop demo

test: .venv-test/ready
	.venv-test/bin/pytest -q -n 2 --dist worksteal

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

.venv-demo/ready: PACKAGE = .
.venv-test/ready: PACKAGE = .[dev]
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile "$(TORCH)"
	$(@D)/bin/pip install --quiet --no-compile --editable "$(PACKAGE)"
	$(@D)/bin/python -c "import pytorch_lightning, torch._dynamo"
	touch $@
