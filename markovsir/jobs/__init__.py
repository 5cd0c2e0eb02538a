"""Running a solve: its options, its estimated cost, its refusal or progress, and what a public call adds to it."""
