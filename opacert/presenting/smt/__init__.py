"""A certificate's obligations as SMT-LIB, for a second opinion."""
