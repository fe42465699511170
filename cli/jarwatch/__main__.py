from jarwatch.main import main

main()
