"""Running any job: its plan, its units, and the workers that take them, on this machine or on Ray."""
