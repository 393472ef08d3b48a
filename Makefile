PYTHON ?= python3
# Installed first, so that pip does not pick a build of its own. The package accepts torch>=2.6.
TORCH ?= torch==2.13.0
PYTEST = pytest -q -n 2 --dist worksteal

.PHONY: demo test test-peers test-oldest lint

demo: .venv-demo/ready
	.venv-demo/bin/ntkstop demo

test: .venv-test/ready
	.venv-test/bin/$(PYTEST) --ignore tests/peers

test-peers: .venv-peers/ready
	.venv-peers/bin/$(PYTEST) tests/peers

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/$(PYTEST) tests/callback tests/test_internals.py

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

.venv-demo/ready: PACKAGE = .
.venv-test/ready: PACKAGE = .[dev]
.venv-peers/ready: PACKAGE = .[peers]
.venv-oldest/ready: PACKAGE = .[test]
# The lower bound that pyproject.toml declares.
.venv-oldest/ready: PINS = pytorch-lightning==2.2.0.post0 lightning==2.2.0.post0 "setuptools<81"
# The import compiles only the modules in use, once, and not in each process that a test starts.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile "$(TORCH)"
	$(@D)/bin/pip install --quiet --no-compile "$(TORCH)" $(PINS) --editable "$(PACKAGE)"
	PYTHONDONTWRITEBYTECODE= $(@D)/bin/python -c "import pytorch_lightning, torch._dynamo"
	touch $@
