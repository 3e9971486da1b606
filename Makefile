PYTHON ?= python3
VENV ?= .venv
export FASTDVH_VENV := $(VENV)

.PHONY: demo test lint manual bench

demo test lint manual:
	$(PYTHON) run.py $@

bench:
	$(PYTHON) run.py bench $(BENCH)
