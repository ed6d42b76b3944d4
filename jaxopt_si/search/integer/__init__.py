"""Mixed-integer LPs, QPs and cone programs."""
