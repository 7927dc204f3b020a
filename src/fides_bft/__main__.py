from fides_bft.cli import main

main()
