"""What every layer needs: input checks, isolation, precision, memory and processes."""
