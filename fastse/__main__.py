from fastse.cli import main

raise SystemExit(main())
