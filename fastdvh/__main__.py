"""``python -m fastdvh``."""

from fastdvh._cli.app import main

main()
