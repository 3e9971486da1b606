PYTHON ?= python3
VENV ?= .venv
export FASTDVH_VENV := $(VENV)

.PHONY: demo install kernels test lint oldest manual bench

demo install kernels test lint oldest manual:
	$(PYTHON) run.py $@

bench:
	$(PYTHON) run.py bench $(BENCH)
