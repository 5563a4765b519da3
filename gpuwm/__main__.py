from gpuwm.cli import main

main()
