# Targets make their virtual environment, and update it when pyproject.toml changes.
PYTHON ?= $(shell command -v python3.11 || command -v python3)

.PHONY: demo test lint docs clean

demo: .venv-demo/ready
	.venv-demo/bin/python examples/inpainting.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

docs: .venv-test/ready
	.venv-test/bin/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

.venv-demo/ready: PACKAGES = -e ".[examples]"
# The mpich wheel brings an mpiexec, so that the MPI tests need nothing from the system.
.venv-test/ready: PACKAGES = -e ".[examples,mpi,dev,docs]" mpich

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(PACKAGES)
	touch $@

clean:
	rm -rf .venv-demo .venv-test build dist output docs/gallery
