"""`python -m laguerre_gpu` is the command."""

from ._cli import main

main()
