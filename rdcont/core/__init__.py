"""What every design is built from: rows, local fits, linear estimates and their inference."""
