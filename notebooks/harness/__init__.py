"""What only the benchmark notebooks use. ``lab.harness(name)`` imports one of these modules."""
