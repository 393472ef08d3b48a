PYTHON ?= python3
# Installed first, so that pip does not pick a build of its own. The package accepts torch>=2.6.
TORCH ?= torch==2.13.0
PYTEST = pytest -q -n 2 --dist worksteal
# What depends most on the version of torch.
TORCH_TESTS = tests/kernels tests/runtime/test_internals.py tests/runtime/test_precision.py
LIGHTNING_TESTS = tests/front_ends/lightning tests/readers tests/batches/test_data.py \
	tests/runtime/test_harmless.py tests/runtime/test_threads.py tests/runtime/test_large_models.py
HOST_TESTS = tests/peers/test_transformers.py tests/front_ends/test_skorch.py tests/front_ends/test_all.py
GPU_TESTS = tests/kernels/test_ntk.py tests/width/test_advice.py tests/monitor/test_monitor.py \
	tests/spectral/test_stopping.py tests/front_ends/lightning/test_stopping.py tests/runtime/test_real_device.py
# The oldest transformers and skorch cannot load their own files under torch's safe default.
OLD_LOADING = TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD=1

.PHONY: demo test test-peers test-oldest test-newest lint docs gpu

# The tests run in two processes, so each takes one thread.
test test-peers test-oldest test-newest: export OMP_NUM_THREADS = 1

demo: .venv-demo/ready
	.venv-demo/bin/ntkstop demo

test: .venv-test/ready
	.venv-test/bin/$(PYTEST) --ignore tests/peers --ignore tests/vision --ignore-glob '*/transformers.py'

test-peers: .venv-peers/ready
	.venv-peers/bin/$(PYTEST) tests/peers tests/front_ends/test_all.py tests/monitor/test_stored.py
	$(MAKE) gpu PYTHON=.venv-peers/bin/python GPU_OPTIONS=--quick

test-oldest: .venv-oldest/ready
	.venv-oldest/bin/$(PYTEST) $(LIGHTNING_TESTS) $(TORCH_TESTS)
	$(OLD_LOADING) .venv-oldest/bin/$(PYTEST) $(HOST_TESTS)

test-newest: .venv-newest/ready
	.venv-newest/bin/$(PYTEST) tests/readers/test_losses.py tests/vision $(TORCH_TESTS)

# In the environment at hand, which has its own build of torch. It installs nothing.
gpu:
	$(PYTHON) -m pytest -q -m gpu $(GPU_TESTS) || status=1; \
		$(PYTHON) -m benchmarks gpu $(GPU_OPTIONS) && exit $${status:-0}

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

docs: .venv-test/ready
	.venv-test/bin/mkdocs build --strict

.venv-demo/ready: PACKAGE = .
.venv-test/ready: PACKAGE = .[dev]
.venv-peers/ready: PACKAGE = .[peers]
.venv-oldest/ready .venv-newest/ready: PACKAGE = .[test]
.venv-%/ready: CREATE = $(PYTHON) -m venv $(@D)
# The lower bounds that pyproject.toml declares. conda-forge has that Python, and a small torch.
.venv-oldest/ready: CREATE = micromamba create -qy -p $(CURDIR)/$(@D) -c conda-forge python=3.10 pytorch-cpu=2.6.0 pip
.venv-oldest/ready: TORCH = torch==2.6.0
.venv-oldest/ready: PINS = pytorch-lightning==2.2.0.post0 lightning==2.2.0.post0 "setuptools<81" \
	transformers==4.46.0 accelerate==1.0.0 skorch==1.0.0 peft==0.13.2 tensorboard
.venv-newest/ready: TORCH = torch==2.14.1
.venv-newest/ready: PINS = torchvision==0.29.1

# Each step of making an environment ends with this, and with what to do about its failure.
OR_SAY = || { printf '\nCannot make $(@D): %s\n' $(1) >&2; exit 1; }
WRONG_PYTHON = "$(PYTHON) is not Python 3.10 or later. Name one, as in: make PYTHON=python3.12"
NOT_CREATED = "'$(firstword $(CREATE))' failed, as it says above. Debian needs the package python3-venv."
NO_TORCH = "pip could not install $(TORCH). If there is no such wheel for this machine, run: make TORCH=torch"
NO_PACKAGES = "pip could not install $(PACKAGE), as it says above. Mend that, and run make again."

# An environment that never got ready is made afresh, as it may hold the wrong Python.
# The import compiles only the modules in use, once, and not in each process that a test starts.
.venv-%/ready: pyproject.toml
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 10))" $(call OR_SAY,$(WRONG_PYTHON))
	@test -f $@ || { rm -rf $(@D) && $(CREATE); } $(call OR_SAY,$(NOT_CREATED))
	@echo "Installing $(TORCH) and $(PACKAGE) into $(@D). The first time, this takes a few minutes."
	@$(@D)/bin/pip install --quiet --no-compile "$(TORCH)" $(call OR_SAY,$(NO_TORCH))
	@$(@D)/bin/pip install --quiet --no-compile "$(TORCH)" $(PINS) --editable "$(PACKAGE)" \
		$(call OR_SAY,$(NO_PACKAGES))
	@PYTHONDONTWRITEBYTECODE= $(@D)/bin/python -c "import pytorch_lightning, torch._dynamo"
	@touch $@
