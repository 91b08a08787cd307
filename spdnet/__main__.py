from spdnet.cli import main

main()
