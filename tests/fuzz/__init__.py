"""Seeded mutation of valid inputs. The only outcomes allowed are the right data or a FidesError.

For a long run: FIDES_FUZZ_SEEDS=1000 pytest tests/fuzz
"""
