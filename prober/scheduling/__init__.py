"""Which relay is measured when: its turn, its budget, its helpers, and who must be left alone."""
