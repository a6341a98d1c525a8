from .orchestration.terminal.cli import main

main()
