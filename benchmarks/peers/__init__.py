"""The `frequency` model, written in each tool that a researcher could pick instead of fastdvh.

Every module has ``assemble(given)``, which goes as far as the tool can without a solver (or None
if it only writes straight into one), ``load(given, solver)``, which ends with the model in that
solver, and ``read_back(loaded)``, which returns what the solver holds.
"""
