from pcjax.cli import main

main()
