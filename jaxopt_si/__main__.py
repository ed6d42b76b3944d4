from jaxopt_si.cli import main

raise SystemExit(main())
