from ispm.cli import main

main()
