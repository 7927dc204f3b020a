"""What every package shares: encoding, signatures, frames, addresses and the like."""
