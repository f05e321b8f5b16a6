from tidewatt.cli import main

main()
