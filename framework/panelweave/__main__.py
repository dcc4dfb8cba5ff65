"""`python -m panelweave`."""

from panelweave.cli.main import main

main()
